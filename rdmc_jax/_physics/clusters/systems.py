"""Converts a whole system of spins, with its stages, kicks and baths, or says why it cannot."""

import dataclasses
import functools
from typing import cast

import jax

from ..._capture import (
    degree,
    has_fixed_curvature,
    is_traced,
    lifted,
    without_gradient,
)
from ..._core import (
    PhaseSpace,
)
from ..rotations import Rotation
from ..system import System
from ..terms import sum_of
from .bath import jumps_in_groups
from .kets import Frame, Groups
from .kicks import GroupKick, only_turn
from .motion import group_term
from .symbols import symbol_in_groups


def frame_for(system: System) -> Frame:
    """Put z along the term that a stage passes most often, since that needs no change of basis."""
    terms = max((part.split.bare_terms if part.split else () for part in system.parts), key=len)
    axes = [cast(Rotation, term).axis for term in (*terms[1:], *terms[:1])]
    z, x, _ = dict.fromkeys([*axes, 2, 0, 1])
    return x, z


def in_groups(system: System, groups: Groups, spins: tuple[float, ...]) -> System:
    """The same system, as one of the groups' kets."""

    def converted(part: System) -> System:
        H, is_steady, split = part.H, has_fixed_curvature(part.H), part.split
        if split and split.terms:
            split = split.with_each(functools.partial(group_term, groups, None if is_steady else H))
            H = lifted(sum_of(*split.terms).at, groups.dof, H.is_timed)
        else:
            H = symbol_in_groups(H, groups, spins, (), is_steady)
        jumps = part.jumps and jumps_in_groups(part.jumps, groups)
        return dataclasses.replace(part, H=H, split=split, jumps=jumps, bloch=None, has_kets=True)

    return system.with_each_part(
        converted, lambda kick: lifted(GroupKick(kick, groups), groups.dof, kick.is_timed)
    )


def with_jumps_in_baths(system: System, spins: tuple[float, ...]) -> System:
    """Move each Hermitian jump of one spin into the bath. The plain method does better without."""

    def moved(part: System) -> System:
        if part.stages:  # Its jumps only stand for those of the stages.
            return part
        jumps = part.jumps and part.jumps.with_all_in_bath(PhaseSpace(0, spins))
        return dataclasses.replace(part, jumps=jumps)

    has_jumps = system.jumps and degree(system.jumps.symbols)
    return system.with_each_part(moved, lambda kick: kick) if has_jumps else system


def why_not_in_groups(system: System) -> str | None:
    """Say what a system of spins has that groups cannot serve, in words that follow "since"."""
    if degree(system.H) > 2:
        return "H is not a polynomial of degree 2 in the spins"
    if any(part.jumps and degree(part.jumps.symbols) for part in system.parts):
        return "a jump is not one of a single spin 1/2"
    kinds = without_gradient(system.stages.kinds) if system.stages else ()
    with jax.ensure_compile_time_eval():
        are_turns = all(only_turn(kind) for kind in kinds if kind.is_kick and not is_traced(kind))
    if not are_turns or (system.kicks and degree(system.kicks) > 1):
        return "a kick does more than turn each spin by a fixed angle"
    return None
