"""What a saved model holds of the random effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from linmod.base.records import DesignRecord
from linmod.design.absent import NOT_SAVED, absent
from linmod.design.records.encoding import EncodingRecord, public_encoder
from linmod.design.records.expressions import Functions
from linmod.estimators.mixed.groups import Grouping
from linmod.estimators.mixed.joint import JointEffects
from linmod.estimators.mixed.state import MixedState
from linmod.estimators.mixed.structure import Effects, RandomFactor
from linmod.records.typed import are_within, require
from linmod.types import Ints


@dataclass(frozen=True)
class _Grouping:
    label: str
    encoding: EncodingRecord
    members: tuple[Ints, ...]

    def grouping(self, functions: Functions) -> Grouping:
        pairs = zip(self.members, self.encoding.predictors, strict=True)
        require(
            len({codes.shape for codes in self.members}) == 1
            and all(are_within(codes, len(variable.levels or ())) for codes, variable in pairs),
            "the groups and their levels",
        )
        encoder = self.encoding.encoder(functions)
        return Grouping(self.label, encoder, self.members, absent(NOT_SAVED))


@dataclass(frozen=True)
class _Effects:
    design: DesignRecord
    names: tuple[str, ...]
    is_correlated: bool


@dataclass(frozen=True)
class FactorRecord:
    grouping: _Grouping
    terms: tuple[_Effects, ...]
    is_component: bool = False

    @classmethod
    def of(cls, factor: RandomFactor) -> "FactorRecord":
        groups = factor.grouping
        encoding = EncodingRecord.of(public_encoder(groups.encoder))
        terms = (
            _Effects(DesignRecord.of(term.specification), term.names, term.is_correlated)
            for term in factor.terms
        )
        grouping = _Grouping(groups.label, encoding, groups.members)
        return cls(grouping, tuple(terms), factor.is_component)

    def factor(self, functions: Functions) -> RandomFactor:
        terms = (
            Effects(term.design.specification(functions), term.names, term.is_correlated)
            for term in self.terms
        )
        return RandomFactor(self.grouping.grouping(functions), tuple(terms), self.is_component)


@dataclass(frozen=True)
class MixedOptions:
    factors: tuple[FactorRecord, ...]
    group_column: str | tuple[str, ...] | None = None


@dataclass(frozen=True)
class MixedDetails:
    estimates: MixedState
    joint: JointEffects | None = None

    @classmethod
    def of(cls, estimates: MixedState, joint: JointEffects | None) -> "MixedDetails":
        return cls(estimates, replace(joint, cells=()) if joint and joint.holds_rows else joint)

    def joint_effects(self) -> JointEffects | None:
        joint = self.joint
        return replace(joint, cells=absent(NOT_SAVED)) if joint and joint.holds_rows else joint

    def check(self, factors: Sequence[RandomFactor], rank: int) -> None:
        shapes = []
        for factor, state in zip(factors, self.estimates.factors, strict=True):
            count, width = len(factor.grouping.members[0]), len(state.root)
            shapes.append((count, width))
            require(
                state.effects.shape == (count, width)
                and state.conditional.shape == (count, width, width)
                and state.trade_offs.shape == (count, width, rank)
                and state.root.shape == (width, width)
                and state.basis.shape[1:] == state.loadings.shape[1:] == (width,)
                and len(state.loadings) == sum(len(term.names) for term in factor.terms),
                "the random effects and their groups",
            )
        require((self.joint is None) == (len(factors) == 1), "the factors and their covariance")
        if self.joint is not None:
            _check_joint(self.joint, shapes)


def _check_joint(joint: JointEffects, shapes: list[tuple[int, int]]) -> None:
    if joint.whole is not None:
        size = sum(count * width for count, width in shapes)
        require(joint.whole.shape == (size, size), "the factors and their covariance")
    elif not joint.holds_rows:
        # SciPy's sparse products do not check their indices.
        for cells, (count, width) in zip(joint.cells, shapes, strict=True):
            require(
                cells.n_groups == count
                and are_within(cells.codes, count)
                and cells.values.shape == (len(cells.codes), width)
                and len(cells.codes) == len(joint.cells[0].codes),
                "the cells and their groups",
            )
