"""Count the passes of each loop of a traced function, and label its loops so that a compiled form can be matched."""

import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

_MOST_LOOPS = 256


def labelled(closed: core.ClosedJaxpr) -> Callable[..., list[Array]]:
    """Return the traced function, with its nth `while_loop` in the scope "loop_n"."""
    return lambda *arguments: _replay(closed, arguments, None, {})[0]


def counting(closed: core.ClosedJaxpr) -> Callable[..., tuple[list[Array], Array]]:
    """Return the traced function, which now also gives the passes of each `while_loop` in all."""
    return lambda *arguments: _replay(closed, arguments, jnp.zeros(_MOST_LOOPS, int), {})


def _replay(
    closed: core.ClosedJaxpr,
    arguments: list[Array],
    passes: Array | None,
    labels: dict[tuple[int, ...], int],
    place: tuple[int, ...] = (),
) -> tuple[list[Array], Array | None]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(variables: list[core.Var]) -> list[Array]:
        return [each.val if isinstance(each, core.Literal) else values[each] for each in variables]

    for number, equation in enumerate(jaxpr.eqns):
        inputs, here = read(equation.invars), (*place, number)
        if any(_while_loops(equation)):
            outputs, passes = _with_loops(equation, inputs, passes, labels, here)
        else:
            part = core.Jaxpr(
                (),
                _variables(equation),
                equation.outvars,
                [equation],
                equation.effects,
                jaxpr.debug_info.with_unknown_names(),
            )
            outputs = core.jaxpr_as_fun(core.ClosedJaxpr(part, ()))(*read(part.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), passes


def _with_loops(
    equation: core.JaxprEqn,
    inputs: list[Array],
    passes: Array | None,
    labels: dict[tuple[int, ...], int],
    place: tuple[int, ...],
) -> tuple[list[Array], Array | None]:
    name, p = equation.primitive.name, equation.params
    if name == "while":
        label, body_from = labels.setdefault(place, len(labels)), p["cond_nconsts"]
        carry_from = body_from + p["body_nconsts"]

        def going(state: tuple[list[Array], Array | None]) -> Array:
            return jnp.any(each_going(state[0]))

        def each_going(carry: list[Array]) -> Array:
            return core.jaxpr_as_fun(p["cond_jaxpr"])(*inputs[:body_from], *carry)[0]

        def body(state: tuple[list[Array], Array | None]) -> tuple[list[Array], Array | None]:
            carry, passes = _replay(p["body_jaxpr"], inputs[body_from:carry_from] + state[0], state[1], labels, place)
            if (active := each_going(state[0])).ndim:  # Under `vmap`, a member that has finished keeps its state.
                carry = [jnp.where(active.T, new.T, old.T).T for new, old in zip(carry, state[0], strict=True)]
            return carry, None if passes is None else passes.at[label].add(1)

        with jax.named_scope(f"loop_{label}"):
            return lax.while_loop(going, body, (inputs[carry_from:], passes))
    if name == "scan":
        constants, carried = p["num_consts"], p["num_carry"]

        def one(state: tuple[list[Array], Array | None], row: list[Array]) -> tuple[tuple, list[Array]]:
            outputs, passes = _replay(p["jaxpr"], inputs[:constants] + state[0] + row, state[1], labels, place)
            return (outputs[:carried], passes), outputs[carried:]

        first, rows = inputs[constants : constants + carried], inputs[constants + carried :]
        (carry, passes), rows = lax.scan(one, (first, passes), rows, p["length"], p["reverse"], p["unroll"])
        return carry + rows, passes
    (called,) = _inner(equation)
    return _replay(called, inputs, passes, labels, place)


def _variables(equation: core.JaxprEqn) -> list[core.Var]:
    return list(dict.fromkeys(each for each in equation.invars if isinstance(each, core.Var)))


def _inner(equation: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    candidates = itertools.chain.from_iterable(v if isinstance(v, tuple) else [v] for v in equation.params.values())
    return [each for each in candidates if isinstance(each, core.ClosedJaxpr | core.Jaxpr)]


def _while_loops(equation: core.JaxprEqn) -> Iterator[bool]:
    yield equation.primitive.name == "while"
    for inner in _inner(equation):
        for each in inner.eqns:
            yield from _while_loops(each)
