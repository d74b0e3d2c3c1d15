"""What a ready model knows about its own posterior. It travels in the model's `args`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree, is_traced, node, static, take
from gmc_jax.diagnostics.convergence import superchain_ids
from gmc_jax.manifolds.layout import Layout


@node
class Hints:
    starts: Tree  # a stack of positions, which the chains take in turn
    has_rival_modes: Any  # only tempering can weigh them
    layout: Layout = static()
    free_signs: tuple[str, ...] = static(default=())  # which tempering would mix, but slowly
    check: Any = static(default=None)  # gives doubts, from a draw's `Point` and the args

    def starts_for(self, num_chains: int) -> Tree:
        count = len(self.layout.structure.flatten_up_to(self.starts)[0])
        return take(self.starts, superchain_ids(num_chains) % count)

    @property
    def needs_tempering(self) -> bool:
        return not is_traced(self.has_rival_modes) and bool(np.all(self.has_rival_modes))


def find_hints(layout: Layout, args: Any) -> Hints | None:
    """Hints hold only on the model's own manifold."""
    return next((x for x in args if isinstance(x, Hints) and x.layout == layout), None)


def model_check(layout: Layout, args: Any) -> Callable[[Any], Iterable[Doubt]]:
    hints = find_hints(layout, args)
    return lambda best: hints.check(best, args) if hints and hints.check else ()
