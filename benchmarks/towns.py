"""The finite population that ``surveys.py`` samples. Worker processes import it."""

import functools

import numpy as np
import pandas as pd
from scipy import special

UNITS, WAVES = 40, 3


@functools.cache
def population(strata: int) -> pd.DataFrame:
    """Towns of people, with a covariate at each level. One effect varies by stratum."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(strata * UNITS), rng.integers(4, 16, strata * UNITS))
    person = np.repeat(np.arange(len(psu)), WAVES)
    levels = {"town": psu[person], "person": person, "wave": np.arange(len(person))}
    data = pd.DataFrame({k: rng.standard_normal(v.max() + 1)[v] for k, v in levels.items()})
    data = data.assign(id=person, psu=psu[person], stratum=psu[person] // UNITS, N=UNITS)
    latent = sum(
        np.sqrt(share) * rng.standard_normal(level.max() + 1)[level]
        for share, level in zip((0.15, 0.35, 0.5), levels.values(), strict=True)
    )
    slope = data["stratum"] % 8 / 7
    eta = 0.3 * data["town"] + slope * data["person"] + 0.3 * data["wave"]
    y = np.digitize(special.logit(special.ndtr(latent)) + eta, [-1.5, 0, 1.5])
    return data.assign(y=y, chosen=(rng.random(len(psu)) < 0.3)[person])
