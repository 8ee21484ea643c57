"""The steps that settle what the plan has left open: the gap, and with it U; and the order.

Each try runs one candidate. A gap that was not expected, or the lack of one that was, changes the candidate's kind. An
unstable order gives way to the one that its exchange prefers.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import AttributeDict
from aiida.engine import ExitCode

from aiida_magnon.calculations.exit_codes import NO_STABLE_ORDER, REFUSALS, refusal
from aiida_magnon.calculations.orders import LONGEST_PERIOD
from aiida_magnon.errors import MagnonError
from aiida_magnon.workchains import order, replanning
from aiida_magnon.workchains.inforce import PlannedWorkChain, thawed
from aiida_magnon.workchains.protocols import candidates
from aiida_magnon.workchains.protocols.candidates import Candidate
from aiida_magnon.workchains.protocols.decisions import GAP, ORDER, Plan, record_plan
from aiida_magnon.workchains.protocols.stated import Stated
from aiida_magnon.workchains.tries import MagnonTryWorkChain

TRIES = "tries"  # extra of the work chain: a line for each try, the one under way too
_NON_MAGNETIC = REFUSALS["non_magnetic"][0]
_UNCONVERGED = REFUSALS["unconverged"][0]
_GIVE_MOMENTS = "give the moments, as with --moment or --propagation"


class SearchSteps(PlannedWorkChain):
    """`ctx.tries` has for each try its `candidate`, its `process` and its `outcome` in words."""

    def setup(self) -> None:
        self.ctx.tries = []
        self.ctx.open = []
        self.ctx.reasons = {}  # by topic, where a try has given a better one than the plan's
        if "plan" in self.inputs and self.inputs.get("stated"):
            self.ctx.open = list(Plan.of(self.inputs.plan).open)
            self.ctx.candidate = vars(replanning.unpack(self.inputs.stated)[1])

    @cached_property
    def _stated(self) -> Stated:
        return replanning.unpack(self.inputs.stated)[0]

    @property
    def _candidate(self) -> Candidate:
        return Candidate(**self.ctx.candidate)

    def has_open_decisions(self) -> bool:
        return bool(self.ctx.open)

    def run_try(self) -> ExitCode | None:
        candidate = self._candidate
        seeks_order = ORDER in self.ctx.open
        try:
            inputs = replanning.for_try(type(self), self.inputs, candidate) if seeks_order else thawed(self.planned)
        except MagnonError as error:
            return self.give_up(refusal("input", f"{candidate} cannot be tried: {error}"))
        ports = MagnonTryWorkChain.spec().inputs
        inputs = {name: value for name, value in inputs.items() if name in ports}
        inputs["expects_metal"] = orm.Bool(candidate.metal)
        inputs["checks_gap"] = orm.Bool(GAP in self.ctx.open)
        inputs["checks_order"] = orm.Bool(seeks_order)
        number = len(self.ctx.tries) + 1
        inputs["metadata"] = {"call_link_label": f"try_{number}"}
        child = self.submit(MagnonTryWorkChain, **inputs)
        self.ctx.tries.append({"candidate": vars(candidate), "process": child.pk, "outcome": "under way"})
        self._tell()
        self.to_context(last_try=child)
        return None

    def inspect_try(self) -> ExitCode | None:
        child = self.ctx.last_try
        self.ctx.tries[-1]["outcome"] = _outcome(child)
        self._tell()
        try:
            return self._draw_conclusion(child)
        except MagnonError as error:
            return self.give_up(refusal("input", f"after try {len(self.ctx.tries)}: {error}"))

    def _draw_conclusion(self, child: Any) -> ExitCode | None:
        if not child.is_finished_ok:
            return self._after_failure(child)
        found = child.outputs.ground_state
        if GAP in self.ctx.open:
            self.ctx.reasons[GAP] = f"pw.x finds {_gap(found)} (try {len(self.ctx.tries)})"
            if found["metal"] != self._candidate.metal:
                return self._without_gap() if found["metal"] else self._with_gap()
        if ORDER not in self.ctx.open:
            return self._settle()
        verdict = child.outputs.order
        if verdict["stable"]:
            return self._settle(f"its magnons are stable (try {len(self.ctx.tries)})")
        if verdict["better"] is None:
            cause = f"no collinear order or flat spiral of up to {LONGEST_PERIOD} cells is better"
            return self._no_order(f"{_instability(verdict)}, and {cause}; {_GIVE_MOMENTS}")
        preferred = candidates.following(self._stated, self._candidate, verdict["better"])
        return self._as_metal(preferred) if self._had_no_gap(preferred) else self._go_on(preferred)

    def _after_failure(self, child: Any) -> ExitCode | None:
        if child.exit_status == _NON_MAGNETIC and (other := self._untried_antiparallel() or self._untried_metal()):
            return self._go_on(other)
        if not child.is_finished:
            return self.give_up(self.exit_codes.ERROR_SUB_PROCESS_FAILED_SCF.format(message=_outcome(child)))
        message = child.exit_message
        if child.exit_status == _UNCONVERGED and GAP in self.ctx.open and not self._candidate.metal:
            message += "; if this is a metal, say so with --metal"
        return self.give_up(ExitCode(child.exit_status, message, invalidates_cache=True))

    def _with_gap(self) -> ExitCode | None:
        return self._go_on(candidates.as_insulator(self._stated, self._candidate))

    def _without_gap(self) -> ExitCode | None:
        """Parallel moments can close the gap that antiparallel ones have."""
        if other := self._untried_antiparallel():
            return self._go_on(other)
        return self._as_metal(self._candidate)

    def _had_no_gap(self, candidate: Candidate) -> bool:
        """Whether it was tried as an insulator, and passed over for that reason."""
        alike = [each for each in self.ctx.tries if candidate.is_like(Candidate(**each["candidate"]))]
        outputs = [node.outputs for each in alike if (node := orm.load_node(each["process"])).is_finished_ok]
        return not candidate.metal and any("order" not in each and each["ground_state"]["metal"] for each in outputs)

    def _as_metal(self, candidate: Candidate) -> ExitCode | None:
        if self._stated.electronic_type == "insulator":
            remedy = f"leave out --insulator, or {_GIVE_MOMENTS}"
            return self.give_up(refusal("order", f"pw.x finds no gap in any stable order that was tried; {remedy}"))
        if shells := candidate.f_shells:  # without U they would lie at the Fermi energy, and lose their valence
            larger = f"give a larger one, like --hubbard {shells[0]}=8, with the moments and --insulator"
            remedy = f"{larger}; or --metal, which has none"
            return self.give_up(refusal("order", f"the fixed U on {', '.join(shells)} opens no gap; {remedy}"))
        return self._go_on(candidates.as_metal(self._stated, candidate))

    def _untried_antiparallel(self) -> Candidate | None:
        """In place of a ferromagnet that was only a guess."""
        if ORDER not in self.ctx.open or not self._candidate.is_parallel_guess:
            return None
        other = candidates.antiparallel(self._stated, self._candidate)
        return None if self._was_tried(other) else other

    def _untried_metal(self) -> Candidate | None:
        """In place of an insulator that was only a guess. An f shell may not lose its U."""
        candidate = self._candidate
        if not candidate.is_guess or candidate.metal or candidate.f_shells or self._stated.electronic_type is not None:
            return None
        other = candidates.as_metal(self._stated, candidate)
        return None if self._was_tried(other) else other

    def _was_tried(self, candidate: Candidate) -> bool:
        return any(candidate.is_like(Candidate(**each["candidate"])) for each in self.ctx.tries)

    def _go_on(self, candidate: Candidate) -> ExitCode | None:
        if self._was_tried(candidate):
            if judged := [each for each in self.ctx.tries if "order" in orm.load_node(each["process"]).outputs]:
                return self._settle_by_energy(judged)
            self.ctx.open.remove(GAP)
            self.ctx.reasons[GAP] = "the gap comes and goes between the tries, and a metal's settings hold either way"
            candidate = candidates.as_metal(self._stated, candidate)
        self._adopt(candidate)
        if not self.ctx.open:
            return self._settle()
        most = self.inputs.max_tries.value
        if len(self.ctx.tries) >= most:
            last = f"the last, {Candidate(**self.ctx.tries[-1]['candidate'])}, has {self.ctx.tries[-1]['outcome']}"
            return self._no_order(f"`max_tries` is {most}, and {last}; raise it, or {_GIVE_MOMENTS}")
        return None

    def _settle_by_energy(self, judged: list[dict[str, Any]]) -> ExitCode | None:
        """The exchange depends on the order that it came from, so two orders can each prefer the other."""
        last = Candidate(**judged[-1]["candidate"])
        comparable = [each for each in judged if last.has_theory_of(Candidate(**each["candidate"]))]
        best = min(comparable, key=lambda each: orm.load_node(each["process"]).outputs.ground_state["energy"])
        number = self.ctx.tries.index(best) + 1
        self._adopt(Candidate(**best["candidate"]))
        self.ctx.last_try = orm.load_node(best["process"])
        self.ctx.reasons[GAP] = f"pw.x finds {_gap(self.ctx.last_try.outputs.ground_state)} (try {number})"
        return self._settle(f"the search went round in a circle, in which try {number} has the lowest total energy")

    def _adopt(self, candidate: Candidate) -> None:
        self.ctx.candidate = vars(replace(candidate, structure=candidate.structure.store()))
        self.ctx.planned = AttributeDict(replanning.for_candidate(type(self), self.inputs, candidate))

    def _settle(self, reason_of_order: str | None = None) -> ExitCode | None:
        if reason_of_order is not None:
            self.ctx.reasons[ORDER] = reason_of_order
            self.report(f"going on with {self._candidate}: {reason_of_order}")
        self.ctx.open = []
        return None

    def _no_order(self, cause: str) -> ExitCode:
        return self.give_up(ExitCode(NO_STABLE_ORDER, f"no stable order was found: {cause}", invalidates_cache=True))

    def give_up(self, exit_code: ExitCode) -> ExitCode:
        self.attach_plan()
        return exit_code

    def _lines(self) -> list[str]:
        numbered = enumerate(self.ctx.tries, 1)
        return [f"try {number}, {Candidate(**each['candidate'])}: {each['outcome']}" for number, each in numbered]

    def _tell(self) -> None:
        lines = self._lines()
        self.node.base.extras.set(TRIES, lines)
        self.report(f"{lines[-1]} (MagnonTryWorkChain<{self.ctx.tries[-1]['process']}>)")

    def attach_plan(self) -> None:
        """The plan as it has turned out, with its tries."""
        if "plan" not in self.planned:
            return
        plan = self.planned.plan
        if self.ctx.tries or self.ctx.reasons:
            plan = record_plan(plan, orm.Dict(self.ctx.reasons), orm.List(self._lines()))
        self.out("plan", plan)

    def has_searched(self) -> bool:
        """Whether the order is the outcome of tries, of which `ctx.last_try` is the one that was taken."""
        return ORDER in self.ctx.reasons


def _gap(found: orm.Dict) -> str:
    if not found["metal"]:
        return f"a gap of {found['gap']:.2g} eV"
    return f"no gap beyond {found['gap']:.2g} eV" if found["gap"] else "no gap"


def _instability(verdict: orm.Dict) -> str:
    q = ", ".join(format(part, "z.3g") for part in np.round(verdict["q"], 3))
    return f"tilts with q = ({q}) gain {-verdict['cost']:.3g} ± {verdict['error']:.2g} meV per magnetic atom"


def _outcome(child: Any) -> str:
    if not child.is_finished:
        return f"process {child.pk} was {child.process_state.value}"
    if not child.is_finished_ok:
        return child.exit_message
    found = child.outputs.ground_state
    moments = order.describe_moments(np.array(found["moments"]), child.inputs.structure.get_site_kindnames())
    text = f"{moments}, {_gap(found)}"
    if "order" not in child.outputs:
        return text
    verdict = child.outputs.order
    text += f", {found['energy']:.4f} eV per atom"
    if verdict["stable"]:
        return f"{text}, and stable magnons up to {verdict['band_top']:.3g} meV"
    return f"{text}, and an instability: {_instability(verdict)}"
