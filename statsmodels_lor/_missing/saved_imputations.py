"""The saved form of `Imputations`: the model, and the random draws as plain arrays."""

from typing import Any

import numpy as np

from .._data import storage
from .._notes import pack_notes, unpack_notes
from .._typing import FloatArray, IntArray, State
from .absorbing import Absorption
from .arms import Arms
from .bands import Bands
from .completed_data import ModelVisits
from .sequential_regression import ArmModel, Draw, ImputedScale, VisitModel


def state_of(imputations: Any) -> State:
    """Return the state to save of some `Imputations`."""
    arms, drawn = imputations._arms, imputations._drawn
    return storage.stamp(
        model=imputations._visits.model,
        # A loaded model knows only the columns of its formula.
        frame=imputations._visits._frame,
        datasets=vars(imputations).get("datasets"),
        by=arms.name,
        labels=[storage.portable(label) for label in arms.labels],
        members=arms.members,
        ordinal=arms.ordinal,
        shifts=imputations._shifts,
        reference=storage.portable(imputations._reference),
        proportional=drawn.models[0].scale.proportional,
        fixed=[model.fixed for model in drawn.models],
        follows=drawn.follows,
        draws=[[(arm.codes, arm.params) for arm in draws] for draws in drawn.draws],
        uniforms=drawn.uniforms,
        bands=drawn.bands.of_category,
        within=drawn.within,
        absorption=vars(drawn.absorption),
        affected=drawn.affected,
        notes=pack_notes(drawn.notes),
    )


def _migrated(old: State) -> State:
    """Return the state of release 0.3.0, which saved its inner objects, as plain data."""
    visits, drawn = old["_visits"], old["_drawn"]
    arms = dict(zip(["by", "labels", "members", "ordinal"], old["_arms"], strict=True))
    return storage.stamp(
        model=visits.model,
        frame=vars(visits).get("_frame"),
        datasets=old.get("datasets"),
        **arms,
        shifts=old["_shifts"],
        reference=old["_reference"],
        proportional=drawn.models[0].visits[0].regression._proportional,
        fixed=[model.fixed for model in drawn.models],
        **{name: vars(drawn)[name] for name in ("follows", "draws", "uniforms", "within")},
        bands=drawn.bands.of_category,
    )


def _arm_model(fixed: list[FloatArray], codes: IntArray, scale: ImputedScale) -> ArmModel:
    """Rebuild an arm's regressions from each visit's (1 + q, n) ``fixed`` columns."""
    visits = []
    for visit, columns in enumerate(fixed):
        # The columns already include the covariates of the earlier visits.
        covariates = np.zeros((*codes.shape, len(columns) - 1))
        covariates[:, visit] = columns[1:].T
        visits.append(VisitModel(visit, covariates, codes, scale))
    return ArmModel(visits, codes, fixed, scale)


def attributes_from(state: State, drawn_class: type) -> State:
    """Return the attributes of `Imputations`, from the state that any release saved."""
    state = storage.current(state if "format" in state else _migrated(state))
    visits = ModelVisits.read(state["model"], imputed=True)
    if state["frame"] is not None:
        vars(visits)["_frame"] = state["frame"]
    arms = Arms(state["by"], state["labels"], state["members"], state["ordinal"])
    absorption = Absorption(**state.get("absorption", vars(Absorption.absent(visits))))
    bands = Bands(absorption.for_regressions(visits.codes), state["bands"])
    absorbing = bands.band_of(absorption.imputed_category)
    scale = ImputedScale(bands.count, state["ordinal"], state["proportional"], absorbing)
    models = [
        _arm_model(fixed, bands.banded[rows], scale)
        for fixed, rows in zip(state["fixed"], arms.members, strict=True)
    ]
    draws = [[Draw(*arm) for arm in by_arm] for by_arm in state["draws"]]
    drawn = drawn_class(
        models,
        state["follows"],
        draws,
        state["uniforms"],
        bands,
        state["within"],
        absorption,
        state.get("affected", np.ones(len(visits.row), dtype=bool)),
        unpack_notes(state.get("notes", [])),
    )
    return {
        "_visits": visits,
        "_arms": arms,
        "_drawn": drawn,
        "_shifts": state["shifts"],
        "_reference": state["reference"],
        "n_imputations": len(draws),
    } | ({} if state["datasets"] is None else {"datasets": state["datasets"]})
