"""A supply story's lead over demand alone, split into what its constraints and behaviour earn."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes.evidence._evidence import Evidence

COLUMNS = ("constraint_gain", "behaviour_gain", "behaviour_gain_se", "testable")
# If a story is false, its Bayes factor exceeds 20 at most one time in 20 (Markov's inequality).
STRONG_GAIN = math.log(20)


class Verdict(NamedTuple):
    constraint_gain: float = math.nan
    behaviour_gain: float = math.nan
    behaviour_gain_se: float = math.nan
    testable: bool = True
    eligible: bool = True  # to be chosen
    trusted: bool = True  # whether its baselines are


def judge_stories(evidences: Mapping[Any, Evidence]) -> list[Verdict]:
    """A verdict for each evidence, with a warning of each story that cannot be tested."""
    stories = {name: e._story for name, e in evidences.items() if e._story}
    # A demand model that is itself compared serves as the baseline, so that the table adds up.
    free: dict[Hashable, Evidence] = {
        story.demand_model: evidences[name]
        for name, story in stories.items()
        if story.is_free and not math.isnan(evidences[name].se)
    }
    verdicts = []
    for name, evidence in evidences.items():
        if (story := stories.get(name)) is None:
            verdicts.append(Verdict())
            continue
        testable = story.why_untestable is None
        if not testable:
            warn(
                f"These data cannot test {name!r}, so it is not chosen: {story.why_untestable}.",
                IdentificationWarning,
            )
        if math.isnan(evidence.se):  # the harmonic mean cannot be set against a sound estimate
            verdicts.append(Verdict(testable=testable, eligible=testable))
            continue
        if story.demand_model not in free:
            free[story.demand_model] = story.free_evidence()
        demand = evidence if story.is_free else free[story.demand_model]
        if not story.has_supply:
            verdicts.append(Verdict(evidence.value - demand.value, 0, 0, trusted=not demand.doubts))
            continue
        baseline = story.constrained_evidence()
        constraint, behaviour = baseline - demand, evidence - baseline
        margin = behaviour.value - 2 * behaviour.se
        eligible = testable and margin > 0 and evidence.value > demand.value
        if eligible and story.needs_strong_evidence and margin <= STRONG_GAIN:
            eligible = False
            if evidence.value == max(other.value for other in evidences.values()):
                warn(
                    f"{name!r} leads, but is not chosen. Its latent variable can mimic a firm that "
                    f"does not optimise, so it needs a behaviour gain of {STRONG_GAIN:.0f}, and "
                    f"has {behaviour.value:.1f}.",
                    IdentificationWarning,
                )
        gains = constraint.value, behaviour.value, behaviour.se
        verdicts.append(Verdict(*gains, testable, eligible, not constraint.doubts))
    if not any(verdict.eligible for verdict in verdicts):
        warn(
            "The data support none of these supply stories, so none is chosen. Use the demand "
            "model, with supply=None.",
            IdentificationWarning,
        )
    return verdicts
