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
    starts: Tree  # a stack of positions, which the chains take in turn; or None
    has_rival_modes: Any  # that tempering should weigh too
    has_rival_starts: Any  # which may lead to different modes
    log_constant: Any  # what the density leaves out, or None if that is not known
    layout: Layout = static()
    free_signs: tuple[str, ...] = static(default=())  # which tempering would mix, but slowly
    check: Any = static(default=None)  # gives doubts, from a draw's `Point` and the args

    def starts_for(self, num_chains: int) -> Tree:
        if self.starts is None:
            return None
        count = len(self.layout.structure.flatten_up_to(self.starts)[0])
        return take(self.starts, superchain_ids(num_chains) % count)

    @property
    def needs_tempering(self) -> bool:
        return not is_traced(self.has_rival_modes) and bool(np.all(self.has_rival_modes))

    @property
    def mode_starts(self) -> int | None:
        """Its own starts are all the leads that a search for modes needs."""
        has_rivals = not is_traced(self.has_rival_starts) and bool(np.all(self.has_rival_starts))
        return 0 if has_rivals or self.needs_tempering else None


def find_hints(layout: Layout, args: Any) -> Hints | None:
    """Hints hold only on the model's own manifold."""
    return next((x for x in args if isinstance(x, Hints) and x.layout == layout), None)


def model_check(layout: Layout, args: Any) -> Callable[[Any], Iterable[Doubt]]:
    hints = find_hints(layout, args)
    return lambda best: hints.check(best, args) if hints and hints.check else ()
