"""Check the arguments that choose among a few values."""

from collections.abc import Collection
from typing import Any

import numpy as np

from skrand.design.design import Design
from skrand.exceptions import listing


def check_choice(name: str, value: Any, choices: Collection[object], reason: str = "") -> None:
    if (type(value) is str or type(value) is bool) and value in choices:
        return
    if not any(
        isinstance(value, type(choice) | np.generic) and value == choice for choice in choices
    ):
        raise ValueError(
            f"{name}={value!r} is not supported{reason}. Use one of {listing(choices, 12)}."
        )


def check_published(design: Design) -> None:
    if not design.two_arm_complete or design.weighted:
        raise ValueError(
            'variance="published" is not supported with strata, clusters, weights or more than two '
            'arms: the paper gives it for two arms under complete randomization. Use "neyman".'
        )
