"""Spins in groups, beside Schroedinger's and Lindblad's equations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.linalg import block_diag, expm

import rdmc_jax as rd
from rdmc_jax._physics import System, clusters
from tests.spins.classical import along_x, assert_agrees, couplings, itself, lowering, turn
from tests.spins.quantum import DOWN, UP, Spins, X, case, chain, evolved, mean, square, xy

TS, WHOLE = np.array([0.0, 0.7, 2.0]), rd.Clusters(size=8)
RNG = np.random.default_rng(0)
DIRECTIONS, FIELD, UPPER = (
    RNG.normal(size=(5, 3)),
    RNG.normal(size=(5, 3)),
    RNG.normal(size=(3, 5, 5)),
)
XYZ = dict(zip(("Jx", "Jy", "Jz"), np.triu(UPPER, 1), strict=True)) | {"field": FIELD}
# No coupling leaves a group, so the sampled groups are exact too.
APART = rd.Clusters(groups=[[0, 2, 4], [1, 3]])
_SAME = np.arange(5)[:, None] % 2 == np.arange(5) % 2
UNJOINED = {name: J * _SAME if name != "field" else J for name, J in XYZ.items()}
BOTH = pytest.mark.parametrize(
    ("model", "method"), [(XYZ, WHOLE), (UNJOINED, APART)], ids=["solved", "sampled"]
)
ALPHA, FIVE = rd.spin_state(DIRECTIONS), Spins(DIRECTIONS)


def products(spins, states):
    """The symmetrised products of all the components, of shape (times, 3N, 3N)."""
    each = [*itertools.chain(*spins.s)]
    return np.array([[[mean(a @ b, x).real for b in each] for a in each] for x in states])


def outer(s):
    return jnp.outer(s, s)


@BOTH
def test_means_and_products(model, method):
    states = evolved(FIVE.H(**model), FIVE.ket, TS)
    f = lambda s: {"s": s, "outer": outer(s), "S2": s[:, 0].sum() ** 2}  # noqa: E731
    result = rd.expectation(rd.models.spins(**model), ALPHA, f, TS, method=method, samples=2048)
    pairs = products(FIVE, states)
    truth = {"s": FIVE.means(states), "outer": pairs, "S2": pairs[:, ::3, ::3].sum((1, 2))}
    for name in truth:
        assert np.all(abs(result.value[name] - truth[name]) <= 9 * result.stderr[name] + 1e-5)
    assert (result.samples == 1) == (method is WHOLE) and result.dims == 10


def test_three_spins_pass_an_excitation():
    H, ts = rd.models.spins(**xy(chain(3))), np.linspace(0, 9, 7)
    alpha = rd.spin_state([UP, DOWN, DOWN])
    last = rd.expectation(H, alpha, lambda s: s[2, 2] + 0.5, ts, method=rd.Clusters())
    assert np.allclose(last.value, np.sin(ts / 8**0.5) ** 4, atol=1e-7) and not last.stderr.any()


def test_a_spin_1_with_an_anisotropy():
    H, alpha = lambda s: 1.3 * s[0, 2] ** 2, rd.spin_state([X], 1)
    result = rd.expectation(H, alpha, lambda s: s[0, 0], TS, method=rd.Clusters())
    assert np.allclose(result.value, np.cos(1.3 * TS), atol=1e-9)


@pytest.mark.slow
def test_groups_of_one_are_the_discrete_method():
    H, alpha = rd.models.spins(**xy(couplings(3), 0.3), field=X), rd.spin_state(DIRECTIONS[:3])
    settings = {"samples": 512, "sampler": rd.Orthogonal(), "ode_tol": 1e-9}
    one, plain = (
        rd.expectation(H, alpha, itself, TS, method=m, **settings)
        for m in (rd.Clusters(1), rd.Full())
    )
    assert np.allclose(one.value, plain.value, atol=1e-7)


@pytest.mark.slow
def test_two_groups_follow_the_equations_of_the_method():
    """All 4^6 starts of two pairs, by their density matrices in each other's mean fields."""
    J, pair = np.triu(UPPER[:, :4, :4], 1), Spins(DIRECTIONS[:2])
    ops, rhos, own = np.array([[op.toarray() for op in s] for s in pair.s]), [], []
    signs = np.array([*itertools.product([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], repeat=3)]) / 2
    for g in (slice(0, 2), slice(2, 4)):
        units = DIRECTIONS[g] / np.linalg.norm(DIRECTIONS[g], axis=1, keepdims=True)
        polar, azimuth = np.arccos(units[:, 2]), np.arctan2(units[:, 1], units[:, 0])
        U = expm(-1j * np.tensordot(azimuth, ops[:, 2], 1)) @ expm(
            -1j * np.tensordot(polar, ops[:, 1], 1)
        )
        half = (np.c_[np.full(64, 0.5), signs] @ U.T)[:, :, None] * U[:, 0].conj()
        rhos.append(half + half.conj().swapaxes(1, 2))
        own.append(pair.H(*J[:, g, g], FIELD[g]).toarray())
    rho = np.stack([np.repeat(rhos[0], 64, 0), np.tile(rhos[1], (64, 1, 1))])

    def means(rho):
        return np.einsum("iamn,gknm->gkia", ops, rho).real

    def slope(rho):
        first, second = means(rho)
        fields = (
            np.einsum("aij,kja->kia", J[:, :2, 2:], second),
            np.einsum("aij,kia->kja", J[:, :2, 2:], first),
        )
        H = np.array(own)[:, None] + np.tensordot(fields, ops)
        return -1j * (H @ rho - rho @ H) * 0.02

    for _ in range(50):
        a = slope(rho)
        b = slope(rho + a / 2)
        c = slope(rho + b / 2)
        rho = rho + (a + 2 * b + 2 * c + slope(rho + c)) / 6
    H, alpha = rd.models.spins(*J, FIELD[:4]), rd.spin_state(DIRECTIONS[:4])
    result = rd.expectation(H, alpha, itself, [1.0], method=rd.Clusters(groups=[[0, 1], [2, 3]]))
    assert_agrees(result, means(rho).mean(1).reshape(4, 3), 1e-5)
    assert result.stderr.max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", [WHOLE, rd.Clusters(groups=[[0, 1], [2, 3]])])
def test_mixed_sizes_and_unlike_components(method):
    sizes, K = [0.5, 1, 1.5, 0.5], block_diag(*RNG.normal(size=(2, 6, 6))) / 3
    spins = Spins(DIRECTIONS[:4], sizes)
    each = [*itertools.chain(*spins.s)]
    H = sum(
        K[i, j] * (a @ b + b @ a) / 2
        for (i, a), (j, b) in itertools.product(enumerate(each), repeat=2)
    )
    alpha, states = rd.spin_state(DIRECTIONS[:4], sizes), evolved(H, spins.ket, TS)
    own = lambda s: s.ravel() @ K @ s.ravel()  # noqa: E731
    result = rd.expectation(
        own, alpha, lambda s: (s, s[2, 0] * s[2, 1]), TS, method=method, samples=2048
    )
    truth = spins.means(states), products(spins, states)[:, 6, 7]
    for value, stderr, exact in zip(result.value, result.stderr, truth, strict=True):
        assert np.all(abs(value - exact) <= 7 * stderr + 1e-5)


@pytest.mark.slow
@BOTH
def test_couplings_that_change_from_a_later_start_in_si_units(model, method):
    unit, fixed = 2e7, rd.models.spins(**model)

    def H(s, t):
        return unit * (
            jnp.cos(unit * t) * fixed(s) + jnp.where(unit * t < 1.5, 1, -1) * s[:, 1].sum()
        )

    terms = [(np.cos, FIVE.H(**model)), (lambda t: np.sign(1.5 - t), FIVE.H(field=[0, 1, 0]))]
    truth = FIVE.means(evolved(terms, FIVE.ket, 1 + TS, start=1))
    settings = {"method": method, "samples": 1024, "start": 1 / unit}
    assert_agrees(rd.expectation(H, ALPHA, itself, (1 + TS) / unit, **settings), truth, 1e-5)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("bath", [{}, {"decay": 0.4}], ids=["closed", "open"])
def test_a_sequence_with_kicks(model, method, bath):
    axes, state, entries = [(np.pi, 0, 0), (0.3, -2, 1)], FIVE.ket, []
    for scale, axis in zip((1.0, -0.6), axes, strict=True):
        own = {name: scale * J for name, J in model.items()}
        H = rd.models.spins(**own)
        entries += [turn(*axis), (rd.lindblad(H, rd.spin_bath(**bath)) if bath else H, 0.5)]
        U = expm(-1j * FIVE.H(field=axis).toarray())
        state = U @ state if state.ndim == 1 else U @ state @ U.conj().T
        state = evolved(FIVE.H(**own), state, [0.5], FIVE.jumps(**bath))[0]
    result = rd.expectation(rd.sequence(entries), ALPHA, itself, [1.0], method=method, samples=1024)
    assert_agrees(result, FIVE.means([state]), 1e-5)


@pytest.mark.slow
def test_unlike_components_that_are_coupled_only_in_a_narrow_pulse():
    def pulse(t):
        return 20 * jnp.exp(-(((t - 0.37) / 0.002) ** 2))

    H, two = lambda s, t: s[:, 2].sum() + pulse(t) * s[0, 0] * s[1, 1], Spins(DIRECTIONS[:2])
    f = lambda s, t: (s, pulse(t) * s[0, 2] * s[1, 2] + s[0, 0])  # noqa: E731
    alpha, breaks = rd.spin_state(DIRECTIONS[:2]), [0.36, 0.38]
    result = rd.expectation(H, alpha, f, [0.37], method=WHOLE, breaks=breaks)
    terms = [(lambda t: 1, two.H(field=UP)), (lambda t: float(pulse(t)), two.s[0][0] @ two.s[1][1])]
    states = evolved(terms, evolved(terms[:1], two.ket, [0.36])[0], [0.37], start=0.36)
    assert np.allclose(result.value[0], two.means(states), atol=1e-6)
    product = 20 * two.s[0][2] @ two.s[1][2] + two.s[0][0]
    assert np.isclose(result.value[1][0], mean(product, states[0]).real, atol=1e-5)


_TILTED = np.array([0.3 + 0.2j, -0.5j, 0.4])
BATHS = {
    "dephasing": (rd.spin_bath(dephasing=0.4), FIVE.jumps(dephasing=0.4)),
    "all three": (rd.spin_bath(0.5, 0.2, 0.1), FIVE.jumps(0.5, 0.2, 0.1)),
    "own jumps": (
        [lambda s: s @ _TILTED, lambda s: 0.6 * s[:, 0]],
        [
            sum(c * op for c, op in zip(own, s, strict=True))
            for s in FIVE.s
            for own in (_TILTED, [0.6, 0, 0])
        ],
    ),
}


@pytest.mark.slow
@pytest.mark.optimised
@BOTH
@pytest.mark.parametrize("name", BATHS)
def test_baths_keep_the_means_and_the_fluctuations(model, method, name):
    given, jumps = BATHS[name]
    system, states = (
        rd.lindblad(rd.models.spins(**model), given),
        evolved(FIVE.H(**model), FIVE.ket, TS, jumps),
    )
    result = rd.expectation(system, ALPHA, outer, TS, method=method, samples=1024)
    assert np.all(abs(result.value - products(FIVE, states)) <= 9 * result.stderr + 1e-4)


def two_times(H, jumps, origin, ts):
    """<s^+_2(t) s^-_0(origin)>, and the same in the other order."""
    rho = (
        evolved(H, np.outer(FIVE.ket, FIVE.ket.conj()), [origin], jumps)[0]
        if origin
        else np.outer(FIVE.ket, FIVE.ket.conj())
    )
    first, later = (FIVE.s[0][0] - 1j * FIVE.s[0][1]).toarray(), FIVE.s[2][0] + 1j * FIVE.s[2][1]
    each = (evolved(H, x, ts, jumps, origin) for x in (first @ rho, rho @ first))
    return [np.array([mean(later, x) for x in own]) for own in each]


@pytest.mark.slow
@pytest.mark.optimised
@BOTH
@pytest.mark.parametrize(
    ("origin", "decay", "ordered"), [(0, 0, False), (1, 0, True), (3, 1, False), (3, 1, True)]
)
def test_correlations(model, method, origin, decay, ordered):
    H, ts = rd.models.spins(**model), origin + TS
    H = rd.lindblad(H, rd.spin_bath(decay)) if decay else H
    f, g = lambda s: lowering(s)[2].conj() + 0.25, lambda s: lowering(s)[0]
    c = rd.correlation(
        H, ALPHA, f, g, ts, origin=origin, ordered=ordered, method=method, samples=2048
    )
    both = two_times(FIVE.H(**model), FIVE.jumps(decay), origin, ts)
    state = (
        evolved(FIVE.H(**model), FIVE.ket, [origin], FIVE.jumps(decay))[0] if origin else FIVE.ket
    )
    constant = 0.25 * lowering(FIVE.means([state])[0])[0]
    assert_agrees(c, constant + (both[0] if ordered else sum(both) / 2), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "ts"), [(0, [-1.0, 1.0]), (1.0, [0.5, 2.0])])
def test_one_group_gives_the_times_before_the_origin(origin, ts):
    H, spins = {"Jz": chain(2), "field": FIELD[:2]}, Spins(DIRECTIONS[:2])

    def at(t):
        U = expm(-1j * t * spins.H(**H).toarray())
        return U.conj().T @ spins.s[0][0] @ U

    x, alpha = lambda s: s[0, 0], rd.spin_state(DIRECTIONS[:2])
    c = rd.correlation(rd.models.spins(**H), alpha, x, x, ts, origin=origin, method=WHOLE)
    assert_agrees(c, np.real([mean(at(t) @ at(origin), spins.ket) for t in ts]), 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_bath_gives_back_the_fluctuations_that_other_groups_feel():
    """Decay resets the spins. They are then turned onto x, and dephase each other as Ising's."""
    wait = rd.lindblad(rd.models.spins(field=[0, 0, 0.3]), rd.spin_bath(decay=1))
    entries = [(wait, 16.0), turn(0, -np.pi / 2, 0), (rd.models.spins(Jz=1), 1.0)]
    method, x = rd.Clusters(2), lambda s: s[:, 0].mean()
    result = rd.expectation(
        rd.sequence(entries), along_x(8), x, [17.0], method=method, samples=4096
    )
    # The bath's noise is normal, which damps by exp(-t^2 / 8) for each spin of another group.
    assert_agrees(result, np.cos(0.5) ** 7 / 2, 0.03)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("decay", [0, 0.5])
def test_gradients_agree_with_differences(size, decay):
    def run(x, plan=None):
        H = rd.models.spins(x[0] * chain(4), Jz=chain(4), field=jnp.array([0, x[1], 0.2]))
        H = rd.lindblad(H, rd.spin_bath(decay * x[2])) if decay else H
        kick = lambda s: s @ jax.scipy.linalg.expm(jnp.cross(np.eye(3), jnp.array([x[3], 0, 0])))  # noqa: E731
        alpha = rd.spin_state(jnp.array([[x[4], 0, 1]] * 4))
        system, f = rd.sequence([(H, 0.5), kick, (H, 0.5)]), lambda s: s[0, 2] * s[1, 0] + s[2, 1]
        return rd.expectation(
            system, alpha, f, [1.0], method=rd.Clusters(size), samples=64, plan=plan
        )

    x = np.array([0.8, 0.6, 1.0, 0.0, 0.3])
    value = jax.jit(lambda x, plan=run(x).plan: run(x, plan).value[0])
    differences = [(value(x + h) - value(x - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    assert np.allclose(jax.grad(value)(x), differences, atol=1e-5)


def groups_of(H, alpha, size):
    return clusters.couplings_of(System.of(H, alpha.space), alpha, np.ones(1)).grouped(size)


def test_the_groups_follow_the_couplings():
    order = np.random.default_rng(1).permutation(8)
    J = np.kron(np.eye(2), np.ones((4, 4)))[order][:, order] + 0.1
    found = groups_of(rd.models.spins(Jz=J), along_x(8), 4)
    assert {frozenset(order[[*group]] // 4) for group in found} == {frozenset([0]), frozenset([1])}
    lattice = rd.models.spins(Jz=np.round(square(2, 4, 6)))
    assert groups_of(lattice, along_x(8), 4) == ((0, 1, 4, 5), (2, 3, 6, 7))
    ring = rd.models.spins(Jz=scipy.sparse.csr_array(chain(8, True)))
    assert groups_of(ring, along_x(8), 3) == ((0, 1, 2), (3, 4, 5), (6, 7))


def test_a_large_spin_with_a_term_of_its_own_stays_alone():
    alpha, H = rd.spin_state([X] * 4, 1), rd.models.spins(Jx=chain(4))
    assert groups_of(lambda s: H(s) + s[0, 2] ** 2 + s[3, 2] ** 2, alpha, 4) == ((0,), (1, 2), (3,))


@pytest.mark.slow
def test_under_jit_the_groups_need_known_couplings():
    def run(J, h):
        H = rd.models.spins(Jz=J, field=jnp.array([h, 0, 0]))
        return rd.expectation(
            H, along_x(6), itself, [1.0], method=rd.Clusters(2), samples=256, ode_tol=1e-6
        ).value

    assert np.allclose(jax.jit(lambda h: run(chain(6), h))(0.5), run(chain(6), 0.5), atol=1e-5)
    with pytest.raises(ValueError, match="couplings that jit or vmap hides"):
        jax.jit(run)(chain(6), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0, 0.5])
def test_single_precision(decay):
    H = (
        rd.lindblad(rd.models.spins(**XYZ), rd.spin_bath(decay))
        if decay
        else rd.models.spins(**XYZ)
    )
    settings = {"method": rd.Clusters(2), "samples": 256, "ode_tol": 1e-2 if decay else 1e-5}
    double, single = (
        rd.expectation(H, ALPHA, itself, TS, precision=x, **settings) for x in ("double", "single")
    )
    assert 0 < abs(double.value - single.value).max() < 1e-3


_ISING = rd.models.spins(Jz=1.0)


@pytest.mark.parametrize(
    ("H", "f", "message"),
    [
        (lambda s: s[0, 2] * s[1, 2] * s[2, 2], itself, "H is not a polynomial of degree 2"),
        (_ISING, lambda s: s[0, 2] * s[1, 2] * s[2, 2], "f is not a polynomial of degree 2"),
        (rd.lindblad(_ISING, lambda s: lowering(s).sum()), itself, "a jump is not"),
        (rd.sequence([(_ISING, 1.0), lambda s: -s]), itself, "a kick does more"),
        (rd.sequence([(_ISING, 1.0), lambda s: s[::-1]]), itself, "a kick does more"),
    ],
)
def test_what_cannot_be_served_is_named(H, f, message):
    with pytest.raises(ValueError, match=f"rd.Clusters cannot serve this problem, since {message}"):
        rd.expectation(H, along_x(5), f, [1.0], method=rd.Clusters())


def test_other_refusals():
    method, x = rd.Clusters(), lambda s: s[0, 0]
    with pytest.raises(ValueError, match="has no spins"):
        rd.expectation(
            rd.models.harmonic(), rd.WavePacket(0, 0), lambda p, q: q, [1.0], method=method
        )
    with pytest.raises(ValueError, match="joined to modes"):
        rd.expectation(
            _ISING, rd.product_state(rd.coherent_state(0.0), along_x(5)), x, [1.0], method=method
        )
    with pytest.raises(ValueError, match="neither a mean nor a correlation"):
        rd.otoc(_ISING, along_x(5), x, x, [1.0], method=method)
    with pytest.raises(ValueError, match="from 0 to 4"):
        rd.expectation(_ISING, along_x(5), x, [1.0], method=rd.Clusters(groups=[[0, 5]]))
    with pytest.raises(ValueError, match="allows a sampled group 1,024 states"):
        rd.expectation(_ISING, along_x(12), x, [1.0], method=rd.Clusters(groups=[range(11)]))
    for groups, message in [
        ([[0, 1], [1]], "twice"),
        ([[]], "empty"),
        ([[-1]], "entry"),
        ([0, 1], "list of lists"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            rd.Clusters(groups=groups)
    with pytest.raises(ValueError, match="size"):
        rd.Clusters(0)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "most"), [("xxz", 0.075), ("dip1", 0.02), ("spin1_D3", 0.17)])
def test_the_reference_curves(name, most):
    result = case(name).run(method=rd.Clusters(), samples=4096, ode_tol=1e-4)
    assert np.all(abs(result.value - case(name).truth) <= most + 3 * result.stderr)


def test_combs_read_a_large_network_as_its_spins_do_one_by_one(monkeypatch):
    """Some spins feel two teeth of a comb, and one of those feels two that cancel."""
    count, rng = 200, np.random.default_rng(3)
    Jx, Jz = np.triu(rng.normal(size=(2, count, count)) * (rng.random((count, count)) < 0.02), 1)
    Jz[5, [10, 71]] = 1, -1

    def H(s, t):
        x, y, z = s.T
        return x @ Jx @ y + jnp.cos(t) * z @ Jz @ z + z[7] ** 2

    alpha = rd.spin_state(rng.normal(size=(count, 3)), 1)
    problem = System.of(H, alpha.space), alpha, np.array([1.0])
    one_by_one = clusters.couplings_of(*problem)
    monkeypatch.setattr(clusters.couplings, "_MOST_UNCOMBED", 0)
    by_combs = clusters.couplings_of(*problem)
    is_read = clusters.rows.combed(by_combs.system.H, alpha, by_combs.times)[2]
    assert 0.7 < is_read.mean() < 1 and not is_read[5]
    squares = Jx**2 + np.mean(np.cos(by_combs.times) ** 2) * Jz**2
    np.testing.assert_allclose(by_combs.strongest.toarray(), squares + squares.T, rtol=1e-5)
    np.testing.assert_allclose(by_combs[4:], one_by_one[4:], rtol=1e-12, atol=1e-14)
