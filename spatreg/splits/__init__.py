"""Splitters that put the held-out rows where the map will be."""

from spatreg.splits.base import Folds, Splitter
from spatreg.splits.blocks import BlockKFold
from spatreg.splits.dead_zone import DeadZone, RandomRemoval
from spatreg.splits.knndm import KNNDM
from spatreg.splits.match import DistanceMatch, distance_match
from spatreg.splits.nndm import NNDM
from spatreg.splits.plain import LeaveLocationOut, LocationBootstrap, RandomKFold
from spatreg.splits.space_time import SpaceTimeSplit

__all__ = [
    "KNNDM",
    "NNDM",
    "BlockKFold",
    "DeadZone",
    "DistanceMatch",
    "Folds",
    "LeaveLocationOut",
    "LocationBootstrap",
    "RandomKFold",
    "RandomRemoval",
    "SpaceTimeSplit",
    "Splitter",
    "distance_match",
]
