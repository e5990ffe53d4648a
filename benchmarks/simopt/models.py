"""SimOpt's models in JAX, with their default factors. Each returns a cost, so profits are negated.

Where SimOpt's simulator departs from its description, these follow the simulator.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.special import gammaln
from scipy import stats

from brojax.problems.queue import CUSTOMERS, WARM_UP, mean_sojourn

BURR_K, ARRIVAL_RATE = 20.0, 1.5
TABLE_SEATS = np.array([2, 4, 6, 8])
_FACILITIES = np.linalg.cholesky([[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])
_ARCS = [divmod(ends, 10) for ends in (12, 13, 23, 24, 26, 36, 45, 47, 56, 58, 69, 78, 89)]
Outputs = dict[str, jax.Array]


def _poisson(key: jax.Array, mean: float, shape: tuple[int, ...]) -> jax.Array:
    steps = stats.poisson.cdf(np.arange(int(mean + 8 * mean**0.5)), mean)
    return jnp.sum(random.uniform(key, shape)[..., None] > steps, -1)


def _beta_one(key: jax.Array, b: float, shape: tuple[int, ...]) -> jax.Array:
    """Beta(1, b)."""
    return -jnp.expm1(-random.exponential(key, shape) / b)


def newsvendor(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """Buy at 5, sell at 9 and salvage at 1, under Burr demand."""
    demand = jnp.sqrt(jnp.expm1(random.exponential(key) / BURR_K))
    return 5 * x[0] - 9 * jnp.minimum(x[0], demand) - jnp.maximum(x[0] - demand, 0)


def queue(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """The mean sojourn in an M/M/1 queue, plus a charge on the service rate."""
    gaps, services = random.exponential(key, (2, WARM_UP + CUSTOMERS))
    return mean_sojourn(gaps / ARRIVAL_RATE, services / x[0]) + 0.1 * x[0] ** 2


def inventory(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """An (s, S) policy with Poisson lead times, where x holds s and S − s."""
    demand_key, lead_key = random.split(key)
    days = 100 * random.exponential(demand_key, (120,)), _poisson(lead_key, 6.0, (120,))

    def day(state: Any, draws: Any) -> tuple[Any, jax.Array]:
        (stock, due), (demand, lead) = state, draws
        left = stock - demand
        position = left + due.sum()
        order = jnp.where(position < x[0], x.sum() - position, 0)
        due = due + order * (jnp.arange(due.size) == lead)
        short = jnp.clip(demand - stock, 0, demand)
        cost = 36 * (order > 0) + 2 * order + jnp.maximum(left, 0) + 4 * short
        return (left + due[0], jnp.append(due[1:], 0)), cost

    return jax.lax.scan(day, (x[0], jnp.zeros(26)), days)[1][20:].mean()


def facilities(key: jax.Array, x: jax.Array, _: Any) -> Outputs:
    """Three capacities against normal demands, drawn again while any is negative."""
    demands = 100 + random.normal(key, (5, 3)) @ _FACILITIES.T
    return {"cost": x.sum(), "short": (demands[jnp.argmax((demands >= 0).all(1))] > x).any()}


def facility_service(key: jax.Array, x: jax.Array, theta: Any) -> jax.Array:
    """Minus the chance that none runs out."""
    return facilities(key, x, theta)["short"] - 1.0


def contamination(key: jax.Array, x: jax.Array, _: Any) -> Outputs:
    """Five stages of a food chain, each with an effort at prevention."""
    first, spread, cleaning = random.split(key, 3)
    levels = [_beta_one(first, 30.0, ())]
    rates = _beta_one(spread, 5.67, (4,)), _beta_one(cleaning, 0.429, (4,))
    for effort, up, down in zip(x[1:], *rates, strict=True):
        levels.append(up * (1 - effort) * (1 - levels[-1]) + (1 - down * effort) * levels[-1])
    return {"cost": x.sum()} | {f"stage {n}": level > 0.1 for n, level in enumerate(levels, 1)}


def dual_sourcing(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """Order-up-to levels for a dear supplier with no lead time, and a cheap one with two days."""

    def day(state: Any, demand: jax.Array) -> tuple[Any, jax.Array]:
        stock, today, tomorrow = state
        quick = jnp.maximum(x[0] - stock - today, 0)
        slow = jnp.maximum(x[1] - stock - today - tomorrow - quick, 0)
        stock = stock + quick + today - demand
        return (stock, tomorrow, slow), 110 * quick + 100 * slow + jnp.maximum(
            5 * stock, -495 * stock
        )

    demands = jnp.maximum(30 + 10 * random.normal(key, (1000,)), 0).round()
    return jax.lax.scan(day, (40.0, 0.0, 0.0), demands)[1].mean()


def substitution(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """Thirty customers each take their favourite of the ten products that are still in stock."""

    def customer(stock: jax.Array, utilities: jax.Array) -> tuple[jax.Array, None]:
        choice = jnp.argmax(jnp.where(stock > 0, utilities, -jnp.inf))
        return stock - ((jnp.arange(10) == choice) & (stock > 0)), None

    left, _ = jax.lax.scan(customer, x, jnp.arange(10) + random.gumbel(key, (30, 10)))
    return jnp.sum(5 * x - 9 * (x - left))


def iron_ore(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A mine that starts, fills, stops and sells at four thresholds."""
    start, full, stop, sell = x

    def day(state: Any, shock: jax.Array) -> tuple[Any, jax.Array]:
        price, stock, running = state
        pull = jnp.where(price > 100, -1, 1) * jnp.abs(100 - price) ** 0.25
        price = jnp.clip(price + pull + 7.5 * shock, 0, 200)
        running = (stock < full) & (price >= jnp.where(running, stop, start))
        made = running * jnp.minimum(100, 10_000 - stock)
        sold = (stock + made) * (price >= sell)
        stock = stock + made - sold
        return (price, stock, made > 0), 100 * made + stock - sold * price

    return jax.lax.scan(day, (100.0, 0.0, False), random.normal(key, (364,)))[1].sum()


def iron_ore_prices(key: jax.Array, x: jax.Array, theta: Any) -> jax.Array:
    """The same with the stock's threshold fixed."""
    return iron_ore(key, jnp.insert(x, 1, 7000.0), theta)


def gamma_fit(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """The negative log-likelihood of a pair of gamma variables."""
    first, second = random.split(key)
    shape = random.gamma(first, 5.0)
    log = random.loggamma(second, 2 * shape)
    inner = (x[0] * shape - 1) * log - jnp.exp(log) - gammaln(x[0] * shape)
    return -(inner + (x[1] - 1) * jnp.log(shape) - shape - gammaln(x[1]))


def revenue(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """Buy x[0] units, and keep x[t] of them back in each period of rising prices."""
    draws, left, income = random.exponential(key, (4,)), x[0], jnp.zeros(())
    for kept, mean, price, draw in zip(x, (50, 20, 30), (100, 300, 400), draws[1:], strict=True):
        sold = jnp.clip(left - kept, 0, mean * draws[0] * draw)
        left, income = left - sold, income + price * sold
    return 80 * x[0] - income


def network(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A thousand messages, routed at random among ten queues."""
    gap_key, route_key, time_key = random.split(key, 3)
    routes = jnp.sum(random.uniform(route_key, (1000, 1)) * x.sum() > jnp.cumsum(x)[:-1], 1)
    services = routes + 1 + random.triangular(time_key, -0.5, 0.0, 0.5, (1000,))

    def message(work: jax.Array, draws: Any) -> tuple[jax.Array, jax.Array]:
        gap, route, service = draws
        chosen = jnp.arange(10) == route
        work = jnp.maximum(work - gap, 0) + service * chosen
        return work, 0.1 / (route + 1) + 0.005 * jnp.sum(work * chosen)

    draws = random.exponential(gap_key, (1000,)), routes, services
    return jax.lax.scan(message, jnp.zeros(10), draws)[1].sum()


def tables(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A restaurant seats each party at the smallest free table that fits it."""
    count_key, time_key, size_key, stay_key = random.split(key, 4)
    real = jnp.arange(160) < _poisson(count_key, 103.0, ())
    times = jnp.sort(jnp.where(real, 300 * random.uniform(time_key, (160,)), jnp.inf))
    shares = np.cumsum([3, 6, 3, 3, 2, 4 / 3, 6 / 5, 1])
    sizes = 1 + jnp.sum(random.uniform(size_key, (160, 1)) * shares[-1] > shares[:-1], 1)
    stays = (15 + 5 * sizes + 5 * (sizes == 8)) * random.exponential(stay_key, (160,))
    kinds = np.repeat(np.arange(4), 96 // TABLE_SEATS)
    numbers = np.concatenate([np.arange(count) for count in 96 // TABLE_SEATS])

    def party(busy: jax.Array, draws: Any) -> tuple[jax.Array, jax.Array]:
        time, size, stay = draws
        free = (numbers < x[kinds]) & (TABLE_SEATS[kinds] >= size) & (busy < time) & (time < 301)
        chosen = free & (jnp.arange(kinds.size) == jnp.argmax(free))
        return busy + stay * chosen, -15.0 * size * free.any()

    return jax.lax.scan(party, jnp.zeros(kinds.size), (times, sizes, stays))[1].sum()


def chess(key: jax.Array, x: jax.Array, _: Any) -> Outputs:
    """Each player is matched with the first one waiting whose rating is within x."""
    rating_key, gap_key = random.split(key)
    spread = 1200 / stats.norm.isf(0.01)
    edge, places = 1200 / spread, jnp.arange(64)
    ratings = 1200 + spread * random.truncated_normal(rating_key, -edge, edge, (1000,))

    def player(state: Any, draws: Any) -> tuple[Any, Any]:
        (waiting, count), (rating, gap) = state, draws
        near = (jnp.abs(waiting - rating) <= x[0]) & (places < count)
        found, place = near.any(), jnp.where(near, places, count).min()
        difference = jnp.sum(jnp.abs(waiting - rating) * (places == place)) * found
        moved = jnp.where(places < place, waiting, jnp.where(found, jnp.roll(waiting, -1), rating))
        return (moved, jnp.minimum(count + 1 - 2 * found, 64)), (found, difference, gap * place)

    draws = ratings, random.exponential(gap_key, (1000,))
    found, differences, waits = jax.lax.scan(player, (jnp.zeros(64), 0), draws)[1]
    return {"cost": differences.sum() / jnp.maximum(found.sum(), 1), "wait": waits.mean()}


def timed_activities(key: jax.Array, x: jax.Array, _: Any) -> Outputs:
    """Thirteen tasks of exponential length, each dearer the shorter its mean, and two deadlines."""
    reached: dict[int, Any] = dict.fromkeys(range(1, 10), 0.0)
    for (tail, head), length in zip(_ARCS, x * random.exponential(key, (13,)), strict=True):
        reached[head] = jnp.maximum(reached[head], reached[tail] + length)
    return {"cost": reached[9] + jnp.sum(1 / x)} | {f"node {n}": reached[n] for n in (5, 6, 8)}


def activities(key: jax.Array, x: jax.Array, theta: Any) -> jax.Array:
    """The same with no deadlines."""
    return timed_activities(key, x, theta)["cost"]


def bowl(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A square norm, plus noise."""
    return jnp.sum(x**2) + random.normal(key)


def regression(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A line's square error at one point. SimOpt ships no data for it, so the points are ours."""
    feature, error = random.normal(key, (2,))
    return (1 + 2 * feature + error - x[0] - x[1] * feature) ** 2


def whole_bowl(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """The square distance from (1, 2, 3, 4), plus noise."""
    return bowl(key, x - jnp.arange(1, 5), _)


def ambulances(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A day's mean wait for the nearest free ambulance, or the first to return. x has two bases."""
    gap_key, place_key, scene_key = random.split(key, 3)
    bases = jnp.append(np.array([15.0, 15, 5, 15, 5, 5]), x).reshape(5, 2)
    times = 10 * jnp.cumsum(random.exponential(gap_key, (208,)))
    places = 20 * jnp.sqrt(random.uniform(place_key, (208, 2)))  # Beta(2, 1).

    def call(back: jax.Array, draws: Any) -> tuple[jax.Array, Any]:
        time, place, scene = draws
        trips, starts = jnp.abs(bases - place).sum(1), jnp.maximum(back, time)
        chosen = jnp.arange(5) == jnp.argmin(jnp.where(starts == starts.min(), trips, jnp.inf))
        wait, served = starts.min() - time + trips @ chosen, starts.min() < 1440
        return jnp.where(chosen, starts + 2 * trips + scene, back), (wait * served, served)

    draws = times, places, 10 * random.exponential(scene_key, (208,))
    waits, served = jax.lax.scan(call, jnp.zeros(5), draws)[1]
    return waits.sum() / served.sum()


def hotel(key: jax.Array, x: jax.Array, _: Any) -> jax.Array:
    """A week's bookings. A sale lowers the limit of every stay that shares a night with it."""
    first, last = (ends.repeat(2) for ends in np.triu_indices(7))
    nights, closing = last - first + 1, np.array([27, 51, 75, 99, 123, 144, 168])[first]
    rates, fares = np.array([1, 2, 3, 2, 1, 0.5, 0.25])[nights - 1], np.resize([200, 100], 56)
    overlap = jnp.asarray((first[:, None] <= last) & (first <= last[:, None]))
    gap_key, stay_key = random.split(key)
    times = 168 * (jnp.cumsum(random.exponential(gap_key, (272,))) / rates.sum() - 1)
    stays = random.choice(stay_key, 56, (272,), p=rates / rates.sum())

    def book(limits: jax.Array, draws: Any) -> tuple[jax.Array, jax.Array]:
        stay, time = draws
        sold = (limits[stay] > 0) & (time <= jnp.asarray(closing)[stay])
        income = sold * jnp.asarray(fares * nights, limits.dtype)[stay]
        return limits - (sold & overlap[stay] & (limits > 0)), income

    return -jax.lax.scan(book, x, (stays, times))[1].sum()
