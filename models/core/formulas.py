"""The variables of a graph, written as a statistician would."""

import numpy as np
import pymc as pm
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import TensorType

from covzoo.kernels.compiled import Array
from covzoo.models.core.card import figures
from covzoo.samplers.numpy_function import NumpyFunction

# Each operator's sign, and how tightly it binds.
_INFIX = {"Add": (" + ", 1), "Sub": (" - ", 1), "Mul": (" * ", 2), "TrueDiv": (" / ", 2)}
_INFIX |= {"Pow": ("^", 3), "Dot": (" @ ", 2)}
_ATOM = 4
_RESHAPES = {"DimShuffle", "Alloc", "SpecifyShape", "Cast", "Identity", "ViewOp", "Reshape"}
# PyMC takes a rate for these, and keeps a scale.
_LABELS = {"Gamma": ("shape=", "scale="), "Exponential": ("scale=",)}
_LONGEST = 70


def formula(model: pm.Model, variable: Variable) -> str:
    """``name ~ law`` or ``name = expression``, back to the nearest named variables."""
    dims = model.named_vars_to_dims.get(variable.name)
    name = variable.name + (f"[{', '.join(map(str, dims))}]" if dims else "")
    writer = _Writer(model, variable)
    if variable in model.potentials:
        return f"log density += {writer.text(variable)[0]}  ({name})"
    return f"{name} {'~' if variable in model.basic_RVs else '='} {writer.text(variable)[0]}"


class _Writer:
    def __init__(self, model: pm.Model, subject: Variable) -> None:
        self.days = len(model.coords["time"])
        self.named = [v for v in model.named_vars.values() if v is not subject]
        self.written: dict[Variable, tuple[str, int]] = {}

    def text(self, variable: Variable) -> tuple[str, int]:
        """The text, and how tightly it binds. A long one only names what it depends on."""
        if variable in self.named:
            return variable.name, _ATOM
        if variable not in self.written:
            above = set(ancestors([variable], blockers=self.named))
            parents = [v.name for v in self.named if v in above]
            if _is_law(variable):
                found = self._law(variable), _ATOM
            elif not parents and not any(map(_is_law, above)):
                found = self._numbers(NumpyFunction(variable)({})), _ATOM
            elif not (found := self._operation(variable))[0] or len(found[0]) > _LONGEST:
                found = f"function({', '.join(parents)})", _ATOM
            self.written[variable] = found
        return self.written[variable]

    def _numbers(self, values: Array) -> str:
        low, high = (float(f(values)) if values.size else 0.0 for f in (np.min, np.max))
        if low == high:
            return figures(low)
        return "data" if self.days in values.shape else f"<{figures(low)} to {figures(high)}>"

    def _law(self, variable: Variable) -> str:
        node = variable.owner
        name = getattr(node.op, "_print_name", [str(node.op)])[0]
        known = isinstance(node.op, RandomVariable) or node.op.extended_signature
        inputs = node.op.dist_params(node) if known else node.inputs
        inputs = [v for v in inputs if isinstance(v.type, TensorType) and v.dtype != "bool"]
        if hasattr(node.op, "law"):  # A whole series: its mean, and then its kernels' arguments.
            above = set(ancestors(inputs[1:], blockers=self.named))
            rest = [v.name for v in self.named if v in above]
            return f"{name}({', '.join([f'mean={self.text(inputs[0])[0]}', *rest])})"
        labels = _LABELS.get(name, [""] * len(inputs))
        texts = [label + self.text(v)[0] for label, v in zip(labels, inputs, strict=False)]
        return texts[0] if name == "WithGaps" else f"{name}({', '.join(texts)})"

    def _operation(self, variable: Variable) -> tuple[str, int]:
        node = variable.owner
        op = getattr(node.op, "scalar_op", None) if isinstance(node.op, Elemwise) else None
        kind = type(op or getattr(node.op, "core_op", node.op)).__name__
        if kind in _RESHAPES:
            return self.text(node.inputs[0])
        if "Subtensor" in kind and "Inc" not in kind:
            index = node.inputs[-1].name if node.inputs[-1] in self.named else "..."
            return f"{self._bound(node.inputs[0], _ATOM)}[{index}]", _ATOM
        if kind in _INFIX:
            sign, strength = _INFIX[kind]
            first, *rest = [v for v in node.inputs if kind != "Add" or self.text(v)[0] != "0"]
            if not rest:
                return self.text(first)
            later = strength if kind in ("Add", "Mul") else strength + 1
            texts = [self._bound(first, strength), *(self._bound(v, later) for v in rest)]
            return sign.join(texts), strength
        if kind == "Neg":
            return f"-{self._bound(node.inputs[0], 2)}", 2
        if op is not None or kind == "Sum":
            return f"{kind.lower()}({', '.join(self.text(v)[0] for v in node.inputs)})", _ATOM
        return "", _ATOM

    def _bound(self, variable: Variable, strength: int) -> str:
        text, own = self.text(variable)
        return text if own >= strength else f"({text})"


def _is_law(variable: Variable) -> bool:
    kinds = (RandomVariable, SymbolicRandomVariable)
    return variable.owner is not None and isinstance(variable.owner.op, kinds)
