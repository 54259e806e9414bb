"""A model's tangent at one point, as a linear model."""

from __future__ import annotations

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import LinearOperator, Operator
from fem_inverse.core.sparse import HasSparseForm, SparseForm


class Linearised(LinearOperator):
    """It holds until the model is evaluated elsewhere. `fitted` is F(x)."""

    def __init__(self, model: Operator, x: Array, fitted: Array) -> None:
        super().__init__(model.derivative(x), model.domain, model.range)
        self.background = fitted - multiply(self.matrix, x)
        self._model, self._x = model, x
        self.least_noise, self.prefers_evidence = model.least_noise, model.prefers_evidence

    def sparse_form(self, x: Array) -> SparseForm | None:
        return self._model.sparse_form(self._x) if isinstance(self._model, HasSparseForm) else None
