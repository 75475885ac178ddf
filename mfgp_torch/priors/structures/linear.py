"""The structures that differ only in their priors: `h` is linear in what lies below, or flat."""

from collections.abc import Sequence

from mfgp_torch.priors.structures.base import Normal, Setting, Structure

_STRAIGHT = 0.02
"""A linear term that leaves less than this share of the error is tried with next to no kernel."""


class Linear(Structure):
    """Kennedy and O'Hagan's: a multiple of what lies below, plus a discrepancy."""

    link = "linear"
    log_odds = 0.0
    kernel_variance = Normal(-3.5, 4.0)


class Unrelated(Structure):
    """Plain kriging, to which what lies below says nothing."""

    link = "none"
    log_odds = -1.0
    kernel_variance = Normal(0.0, 1.5)


class Straight(Linear):
    """A linear link that leaves something almost exactly linear in the inputs."""

    kernel_variance = Normal(-12.0, 5.0)
    linear_variance = Normal(-1.0, 2.0)
    linear_is_relative = False

    @classmethod
    def candidates(cls, setting: Setting, earlier: Sequence[Structure]) -> list[Structure]:
        tried = any(isinstance(each, Straight) for each in earlier)
        if tried or setting.nonlinearity(cls.link != "none") >= _STRAIGHT**2:
            return []
        return super().candidates(setting, earlier)[:1]

    def resembles(self, link: str) -> bool:
        return False


class StraightUnrelated(Straight):
    """A source that is itself almost exactly linear in the inputs."""

    link = Unrelated.link
    log_odds = Unrelated.log_odds
