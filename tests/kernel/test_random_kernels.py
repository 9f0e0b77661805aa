"""Machine code for random expressions, against plain autograd and finite differences."""

import gc
import itertools

import autograd.numpy as np
import pytest
from autograd import grad
from numpy.random import default_rng
from numpy.testing import assert_allclose

from epitools.kernel import machine
from epitools.kernel.call import Block, Call
from epitools.kernel.record import Record, without_collections
from epitools.kernel.scan import Scan

# Each keeps numbers of order one, so that a difference quotient stays accurate.
PIECES = [
    lambda a, b: a + b,
    lambda a, b: a - 0.5 * b,
    lambda a, b: np.tanh(a * b),
    lambda a, b: a / (1.5 + b**2),
    lambda a, b: np.exp(-(a**2)) * np.sin(b),
    lambda a, b: np.log1p(a**2) - np.cos(b),
    lambda a, b: np.sqrt(1 + a**2) * np.arctan(b),
    lambda a, b: (1.5 + np.sin(a)) ** np.tanh(b),
    lambda a, b: np.maximum(a, b + 0.1),
    lambda a, b: np.minimum(np.abs(a - 0.2), np.clip(b, -0.5, 0.7)),
    lambda a, b: np.where(a > b + 0.1, np.sin(a), -b),
]
CARRY, CONSTANTS, COLUMNS, STEPS = 3, 2, 2, 5


def random_step(seed):
    rng = default_rng(seed)
    known = CARRY + CONSTANTS + COLUMNS
    lines = [(rng.integers(len(PIECES)), *rng.integers(known + n, size=2)) for n in range(25)]
    ends = rng.integers(known + len(lines), size=CARRY + 2)

    def step(carry, constants, row):
        values = [*carry, *constants, *row]
        for piece, first, second in lines:
            values.append(PIECES[piece](values[first], values[second]))
        return [values[end] for end in ends[:CARRY]], [values[end] for end in ends[CARRY:]]

    return step


def finish(carry, constants):
    return [carry[0] * constants[0] + carry[1], np.sin(carry[2])], []


def by_hand(step, inputs, samples):
    """Results and outputs from a Python loop that knows nothing of records."""
    ones = np.ones(samples)
    carry, constants = ([ones * column for column in each[:, 0].T] for each in inputs[:2])
    outputs = []
    for k in range(STEPS):
        carry, output = step(carry, constants, [ones * column for column in inputs[2][:, k].T])
        outputs.append(output)
    return np.array(finish(carry, constants)[0]).T, np.transpose(np.array(outputs), (2, 0, 1))


@pytest.mark.parametrize("samples", [1, 3, 8, 19])
@pytest.mark.parametrize("seed", range(10))
def test_a_random_kernel_matches_the_tape_and_finite_differences(seed, samples):
    step, rng = random_step(seed), default_rng([seed, samples])
    scan = Scan(Record.of(step, CARRY, CONSTANTS, COLUMNS), Record.of(finish, CARRY, CONSTANTS))
    counts = rng.permutation([samples, *rng.choice([1, samples], 2)])  # some inputs are shared
    shapes = zip(counts, (1, 1, STEPS), (CARRY, CONSTANTS, COLUMNS), strict=True)
    inputs = [rng.uniform(-1, 1, shape) for shape in shapes]
    results, outputs = by_hand(step, inputs, samples)

    forward = Call(scan, STEPS, list(map(Block.of, inputs)))
    forward()
    assert_allclose(forward.results, results, atol=1e-12)
    assert_allclose(forward.outputs, outputs, atol=1e-12)

    seeds = rng.normal(size=results.shape), rng.normal(size=outputs.shape)

    def paired(inputs):
        pairs = zip(seeds, by_hand(step, inputs, samples), strict=True)
        return sum(np.sum(seed * values) for seed, values in pairs)

    back = Call(scan, STEPS, list(map(Block.of, inputs)), wanted=(0, 1, 2), seeded=True)
    back.seeds[0][...], back.seeds[1][...] = seeds
    back()  # a second run must not add to the first
    gradients = back()
    for found, expected in zip(gradients, grad(paired)(inputs), strict=True):
        assert_allclose(found, expected, atol=1e-10)

    directions = [rng.normal(size=each.shape) for each in inputs]
    ahead, behind = (
        paired([x + h * d for x, d in zip(inputs, directions, strict=True)]) for h in (1e-7, -1e-7)
    )
    along = sum(np.vdot(*pair) for pair in zip(gradients, directions, strict=True))
    assert along == pytest.approx((ahead - behind) / 2e-7, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    "shapes",
    [
        [(1, 1, 2), (1, 1, 2), (1, 5, 2)],  # too few columns
        [(1, 2, 3), (1, 1, 2), (1, 5, 2)],  # two carries
        [(3, 1, 3), (4, 1, 2), (1, 5, 2)],  # samples that disagree
        [(1, 1, 3), (1, 1, 2), (1, 6, 2)],  # more rows than steps
        [(1, 1, 3), (1, 1, 2), (1, 0, 2)],  # no row to read
        [(1, 1, 3), (1, 1, 2)],
    ],
)
def test_arrays_that_do_not_fit_never_reach_machine_code(shapes):
    step = Record.of(random_step(0), CARRY, CONSTANTS, COLUMNS)
    scan = Scan(step, Record.of(finish, CARRY, CONSTANTS))
    with pytest.raises(ValueError, match="does not fit|at least one|zip"):
        Call(scan, STEPS, [Block.of(np.ones(shape)) for shape in shapes])


def test_any_type_and_stride_is_copied_into_doubles():
    array = np.arange(48, dtype=np.int16).reshape(2, 4, 6)[::-1, ::2, ::3]
    block = Block.of(array)
    assert block.data.dtype == np.float64 and block.data.flags.c_contiguous
    assert (block.array == array).all()


def run_once(function, columns):
    """`function` of the columns of a table, by a kernel that takes each row as a step."""
    step = Record.of(lambda _, __, row: ([], [function(*row)]), 0, 0, columns.shape[2])
    nothing = Block(1, 1, 0)
    scan = Scan(step, Record.of(lambda *_: ([], []), 0, 0))
    call = Call(scan, columns.shape[1], [nothing, nothing, Block.of(columns)])
    call()
    return call.outputs[..., 0]


@pytest.mark.parametrize("samples", [1, 8])
@pytest.mark.parametrize(
    "function",
    [np.less_equal, np.less, np.greater_equal, np.maximum, np.minimum, np.arctan2, np.power]
    + [lambda a, b: np.ceil(a), lambda a, b: np.floor(b)],
)
def test_ties_nan_and_repeated_arguments_are_as_in_numpy(function, samples):
    pairs = list(itertools.product([0.5, 1.0, 2.0, np.nan], repeat=2))
    pairs += [pair[::-1] for pair in pairs]  # so that each argument in turn stays as it was
    table = np.tile(pairs, (samples, 1, 1))
    assert_allclose(run_once(function, table), 1.0 * function(table[..., 0], table[..., 1]), 1e-15)


def test_hasty_and_careful_code_agree_to_the_last_bit(monkeypatch):
    rng = default_rng(0)
    inputs = [rng.normal(size=s) for s in [(11, 1, CARRY), (1, 1, CONSTANTS), (11, STEPS, COLUMNS)]]
    answers = []
    for patience in (np.inf, 0):
        monkeypatch.setattr(machine, "WORTH_OPTIMIZING", patience)
        step = Record.of(random_step(3), CARRY, CONSTANTS, COLUMNS)
        scan = Scan(step, Record.of(finish, CARRY, CONSTANTS))
        call = Call(scan, STEPS, list(map(Block.of, inputs)), wanted=(0, 1, 2))
        call.seeds[0][...] = 1.0
        answers.append(np.concatenate([each.ravel() for each in (*call(), call.results)]))
    assert (answers[0] == answers[1]).all()


@pytest.mark.parametrize("collecting", [True, False])
def test_a_recording_that_fails_leaves_the_collector_as_it_was(collecting):
    @without_collections()
    def failing():
        raise KeyError(gc.isenabled())

    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(KeyError, match="False"):
            failing()
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
