"""What `large_models.py` compares with: plain numba loops, JAX, and code vectorised by hand.

Each does the inner samples of one scenario, draws its own normals, and returns their mean loss.
"""

import math

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from mlsa_dist.kernels.compiler import vmath
from mlsa_dist.kernels.ir import Real
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.kernels.random.normals import take

LANES = 128
compiled = njit(error_model="numpy")


def plain(loss, dim):
    """The model's own function under numba, in a loop that fills its normals from NumPy."""
    function = compiled(loss)

    @compiled
    def loop(rng, count, y, p):
        z, total = np.empty(dim), 0.0
        for _ in range(count):
            for j in range(dim):
                z[j] = rng.standard_normal()
            total += function(y, z, p)
        return total / count

    return loop


@intrinsic
def exp(typing_context, x):
    def emit(context, builder, signature, arguments):
        return vmath.moderate_exp(Real(builder, arguments[0])).raw

    return types.float64(types.float64), emit


# By hand: the loop over samples is innermost, the normals never leave the L1 cache, and nothing
# is checked, not even the range of exp. Each sample has its own scenario, as in a nested run.


@compiled
def annuity_by_hand(pool, count, y, p):
    h, total = 30.0 / len(p.forward), 0.0
    stay, root = math.exp(-p.lapse * h), math.sqrt(h)
    for _ in range(count // LANES):
        fund, shift, vol, mortality = [np.full(LANES, entry) for entry in y]
        alive, discount, value = np.ones(LANES), np.ones(LANES), np.zeros(LANES)
        for step in range(len(p.forward)):
            z, forward, deaths = doubles(take(pool, LANES)), p.forward[step], p.deaths[step]
            for i in range(LANES):
                rate, dying, s = forward + shift[i], mortality[i] * deaths, vol[i]
                fees = discount[i] * alive[i] * (p.fee * h) * fund[i]
                grown = fund[i] * exp((rate - p.charge - s * s / 2) * h + s * root * z[i])
                later = discount[i] * exp(-rate * h)
                value[i] += later * alive[i] * dying * max(p.guarantee - grown, 0.0) - fees
                fund[i], discount[i], alive[i] = grown, later, alive[i] * (1 - dying) * stay
        total += (value + discount * alive * np.maximum(p.guarantee - fund, 0.0)).sum()
    return total / count


@compiled
def book_by_hand(pool, count, y, p):
    prices, fall = np.repeat(y, LANES).reshape(len(y), LANES), np.zeros(LANES)
    for _ in range(count // LANES):
        for j in range(len(p.stock)):
            z, price, holding = doubles(take(pool, LANES)), prices[p.stock[j]], p.holding[j]
            a, b, c, d = p.centre_now[j], p.spread_now[j], p.trend_later[j], p.spread_later[j]
            side, strike = p.side[j], p.strike[j]
            for i in range(LANES):
                now, later = exp(a + b * z[i]), exp(price[i] + c + d * z[i])
                gap = max(side * (now - strike), 0.0) - max(side * (later - strike), 0.0)
                fall[i] += holding * gap
    return fall.sum() / count


@compiled
def loans_by_hand(pool, count, y, p):
    lost, common, own = np.zeros(LANES), np.empty(LANES), math.sqrt(1 - p.loading**2)
    for _ in range(count // LANES):
        z = doubles(take(pool, LANES))
        for i in range(LANES):
            common[i] = p.loading * z[i]
        for j in range(len(p.barrier)):
            z, barrier, exposure = doubles(take(pool, LANES)), p.barrier[j], p.exposure[j]
            for i in range(LANES):
                lost[i] += exposure if common[i] + own * z[i] > barrier else 0.0
    return lost.sum() / count


@compiled
def note_by_hand(pool, count, y, p):
    paid = np.zeros(LANES)
    for _ in range(count // LANES):
        level, live, hit = np.full(LANES, y), np.ones(LANES), np.zeros(LANES)
        for week in range(len(p.discount)):
            z, discount = doubles(take(pool, LANES)), p.discount[week]
            call = p.call if week % 26 == 25 else np.inf
            coupon = p.coupon * discount if week % 26 == 25 else 0.0
            for i in range(LANES):
                vol = p.stressed if level[i] < 0.8 else p.calm
                level[i] = now = level[i] * exp(p.trend - vol * vol / 2 + vol * z[i])
                hit[i] = 1.0 if now < p.barrier else hit[i]
                paid[i] += live[i] * (
                    (coupon if now > 0.8 else 0.0) + (discount if now > call else 0.0)
                )
                live[i] = 0.0 if now > call else live[i]
        paid += live * p.discount[-1] * np.where(hit > 0, np.minimum(level, 1.0), 1.0)
    return paid.sum() / count


def with_jax(name, dim, y, p):
    """A jitted function of a count, or None without JAX. Samples are the vectorised axis."""
    try:
        import jax
        import jax.numpy as jnp
    except ImportError:
        return None
    jax.config.update("jax_enable_x64", True)

    def annuity(z):
        h, (fund, shift, vol, mortality) = 30 / dim, y

        def step(state, given):
            (fund, alive, discount, value), (z, forward, deaths) = state, given
            value -= discount * alive * p.fee * h * fund
            rate, dying = forward + shift, mortality * deaths
            fund *= jnp.exp((rate - p.charge - vol**2 / 2) * h + vol * h**0.5 * z)
            discount *= jnp.exp(-rate * h)
            value += discount * alive * dying * jnp.maximum(p.guarantee - fund, 0.0)
            return (fund, alive * (1 - dying) * math.exp(-p.lapse * h), discount, value), None

        start = tuple(map(jnp.float64, (fund, 1.0, 1.0, 0.0)))
        (fund, alive, discount, value), _ = jax.lax.scan(step, start, (z, p.forward, p.deaths))
        return value + discount * alive * jnp.maximum(p.guarantee - fund, 0.0)

    def book(z):
        now = jnp.exp(p.centre_now + p.spread_now * z)
        later = jnp.exp(y[p.stock] + p.trend_later + p.spread_later * z)
        paid = [jnp.maximum(p.side * (price - p.strike), 0.0) for price in (now, later)]
        return jnp.dot(p.holding, paid[0] - paid[1])

    def loans(z):
        distress = p.loading * z[0] + math.sqrt(1 - p.loading**2) * z[1:]
        return jnp.sum(p.exposure * (distress > p.barrier))

    def note(z):
        def step(state, given):
            (level, live, hit, paid), (z, discount, observed) = state, given
            vol = jnp.where(level < 0.8, p.stressed, p.calm)
            level *= jnp.exp(p.trend - vol**2 / 2 + vol * z)
            called = observed & (level > p.call)
            paid += live * discount * (p.coupon * (observed & (level > 0.8)) + called)
            return (level, live & ~called, hit | (level < p.barrier), paid), None

        start = jnp.float64(y), jnp.bool_(True), jnp.bool_(False), jnp.float64(0.0)
        given = z, p.discount, np.arange(dim) % 26 == 25
        (level, live, hit, paid), _ = jax.lax.scan(step, start, given)
        return paid + live * p.discount[-1] * jnp.where(hit, jnp.minimum(level, 1.0), 1.0)

    loss = {"annuity": annuity, "book": book, "loans": loans, "note": note}[name]

    def mean(key, count):
        return jax.vmap(loss, 1)(jax.random.normal(key, (dim, count))).mean()

    jitted, key = jax.jit(mean, static_argnums=1), jax.random.key(0)
    return lambda count: float(jitted(key, count))
