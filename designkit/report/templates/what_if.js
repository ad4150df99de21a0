// What the design's formulas give at other values of its parameters: the gains, the poles and the error's response.
const POINTS = 128, CENTRE = Number(data.discrete);

// The value of every operation. A `jitter` spoils each one as its rounding might, to show how many digits survive.
function evaluate(parameters, jitter = 0) {
  const at = [], reals = (places) => places.map((k) => real(at[k]));
  const operations = {
    parameter: (k) => [parameters[k], 0],
    constant: (x, y) => [x, y],
    sum: (...places) => places.map((k) => at[k]).reduce(add),
    product: (...places) => places.map((k) => at[k]).reduce(multiply),
    wholePower: (k, count) => wholePower(at[k], count),
    power: (k, exponent) => power(at[k], at[exponent]),
    exp: (k) => exp(at[k]),
    log: (k) => log(at[k]),
    sin: (k) => sin(at[k]),
    abs: (k) => [Math.abs(real(at[k])), 0],
    expm1: (k) => [Math.expm1(real(at[k])), 0],
    versine: (k) => {
      const square = real(at[k]), half = Math.sqrt(Math.abs(square)) / 2;
      return [square < 0 ? -2 * Math.sinh(half) ** 2 : 2 * Math.sin(half) ** 2, 0];
    },
    hold: (period, ...rows) => {
      if (real(at[period]) <= 0) throw new RangeError();
      return exponential(rows[0].map((_, i) => (rows[i] ? reals(rows[i]) : rows[0].map(() => 0))), real(at[period]));
    },
    entry: (k, i, j) => [at[k].whole[i][j], 0],
    lessOne: (k, i) => [at[k].change[i][i], 0],
  };
  for (const [name, ...rest] of data.operations) {
    const value = operations[name](...rest), factor = 1 + jitter * Math.sin(at.length ** 2);
    const exact = name === "hold" || (name === "constant" && Number.isInteger(2 * value[0]));
    at.push(exact ? value : value.map((part) => part * factor));
  }
  return at;
}

// The real value of an operation, which is zero where it is all rounding. Throws unless the gains keep six digits.
function numbers(at, parameters) {
  const spoilt = [1e-15, -2e-15].map((jitter) => evaluate(parameters, jitter));
  const doubt = (k) => Math.max(...spoilt.map((other) => size(subtract(other[k], at[k]))));
  const number = (k) => (size(at[k]) <= doubt(k) ? 0 : real(at[k]));
  const scale = Math.max(...data.entries.map(([, own]) => Math.abs(own)));
  for (const [k, own] of data.entries) {
    const allowed = number(k) ? 1e-6 * Math.abs(number(k)) : 1e-10 * (Math.abs(own) || scale);
    if (!(doubt(k) <= allowed)) throw new RangeError();
  }
  return number;
}

// A matrix's eigenvalues in the design's plane. A discrete one is given less the identity.
const poles = (shifted) => eigenvalues(shifted).map(([x, y]) => [x + CENTRE, y]);

// Null where the formulas have no real value that can be trusted.
function study(values, nominal) {
  try {
    const parameters = [];
    data.sliders.forEach((slider, k) => (parameters[data.operations[slider.operation][1]] = values[k]));
    const at = evaluate(parameters), number = numbers(at, parameters);
    const matrix = (places) => entrywise(places, number);
    const found = { number, poles: { plant: poles(plusIdentity(matrix(data.plant), -CENTRE)) } };
    for (const { name, a, c, gain, positive, nonnegative, placed } of data.designs) {
      if (positive.some((k) => number(k) <= 0) || nonnegative.some((k) => number(k) < 0)) return null;
      const moved = product(matrix(gain), matrix(c));
      const shifted = entrywise(plusIdentity(matrix(a), -CENTRE), (x, i, j) => x - moved[i][j]);
      found.poles[name] = placed.length ? placed.map((k) => at[k]) : poles(shifted);
      if (name === "observer") Object.assign(found, response(shifted, found, nominal));
    }
    return found;
  } catch (error) {
    if (error instanceof RangeError) return null;
    throw error;
  }
}

const growth = ([x, y]) => (data.discrete ? Math.log(Math.max(Math.hypot(x, y), 1e-9)) : x);

// Over the design's own time, or longer for a slower observer, or shorter for one that grows.
function response(shifted, found, nominal) {
  const period = found.number(data.response.period);
  const modes = found.poles.observer.map((pole) => [growth(pole) / period, data.discrete ? log(pole)[1] / period : pole[1]]);
  const rate = Math.max(...modes.map(([x]) => x));
  const own = data.response.duration, slower = nominal && rate < 0 ? nominal.rate / rate : 1;
  const duration = rate > 0 ? Math.min(own, 12 / rate) : own * Math.min(10, Math.max(1, slower));
  return { rate, ...trajectory(shifted, modes, duration, period) };
}

// Steps start short enough for the fastest mode, so that no peak falls between two, and double as modes die away.
function trajectory(shifted, modes, duration, period) {
  const longestStep = (time) => {
    const alive = modes.filter(([x]) => x * time > -10 - modes.length);
    return Math.min(duration / POINTS, 0.05 / Math.max(0, ...alive.map(size)));
  };
  const ticks = data.discrete ? Math.ceil(duration / period) : 2 ** Math.ceil(Math.log2(duration / longestStep(0)));
  const tick = data.discrete ? period : duration / ticks;
  if (!Number.isFinite(ticks)) throw new RangeError();
  let change = data.discrete ? shifted : exponential(shifted, tick).change;
  const times = [0], errors = [shifted.map(() => 1)];
  for (let now = 0, stride = 1, taken = 0; now < ticks; taken++) {
    const settled = times.length > 2 * modes.length || !modes.some((mode) => size(mode) * tick > 1);
    const mayDouble = () => now % (2 * stride) === 0 && (2 * stride * tick <= longestStep(now * tick) || taken > 1000);
    while (settled && mayDouble()) [change, stride, taken] = [squaredChange(change), 2 * stride, 0];
    const error = errors.at(-1), moves = product(change, error.map((x) => [x]));
    errors.push(error.map((x, i) => x + moves[i][0]));
    times.push((now += stride) * tick);
  }
  return { times, errors, held: data.discrete && times.length === ticks + 1 };
}
