"""What many cut points change: the parameters that count, and what fits in memory."""

#: A scale of more categories is long. Only a parallel cumulative model takes one.
MAX_CATEGORIES = 50
_MOST_NUMBERS = 50_000_000


def counted_parameters(n_params: int, n_categories: int) -> int:
    """The parameters that cost degrees of freedom: a long scale's cut points count as one.

    A cut point between two values that are seen once says nothing that the ranks do not.
    """
    return max(n_params - (n_categories - 2) * (n_categories > MAX_CATEGORIES), 1)


def check_block(size: int, n_categories: int, n_params: int) -> None:
    """Refuse to write out the derivatives of a large cluster on a long scale."""
    if n_categories > MAX_CATEGORIES and size * n_categories * n_params > _MOST_NUMBERS:
        raise ValueError(
            f"This needs the leverage of a cluster of {size:,} responses on {n_params:,} "
            "parameters, which takes too much memory on a scale of "
            f"{n_categories} categories. Round the response to fewer values, or keep to "
            "the robust covariance."
        )
