// Complex numbers as pairs of doubles, and matrices as rows of doubles. What has no real value throws a RangeError.
const size = ([x, y]) => Math.hypot(x, y);
const add = ([a, b], [c, d]) => [a + c, b + d];
const subtract = ([a, b], [c, d]) => [a - c, b - d];
const multiply = ([a, b], [c, d]) => [a * c - b * d, a * d + b * c];
const exp = ([x, y]) => [Math.exp(x) * Math.cos(y), Math.exp(x) * Math.sin(y)];
const log = ([x, y]) => [Math.log(Math.hypot(x, y)), Math.atan2(y || 0, x)];
const sin = ([x, y]) => [Math.sin(x) * Math.cosh(y), Math.cos(x) * Math.sinh(y)];
const power = (z, exponent) => (size(z) === 0 && exponent[0] > 0 ? z : exp(multiply(exponent, log(z))));

function inverse([x, y]) {
  const length = Math.hypot(x, y);
  return [x / length / length, -y / length / length];
}

function real([x, y]) {
  if (!Number.isFinite(x) || !(Math.abs(y) <= 1e-9 * Math.abs(x) + 1e-14)) throw new RangeError();
  return x;
}

function wholePower(z, count) {
  if (count < 0) return wholePower(inverse(z), -count);
  if (count < 2) return count ? z : [1, 0];
  return multiply(wholePower(multiply(z, z), Math.floor(count / 2)), wholePower(z, count % 2));
}

const entrywise = (A, entry) => A.map((row, i) => row.map((x, j) => entry(x, i, j)));
const product = (A, B) => A.map((row) => B[0].map((_, j) => row.reduce((sum, x, k) => sum + x * B[k][j], 0)));
const plusIdentity = (A, times = 1) => entrywise(A, (x, i, j) => (i === j ? x + times : x));
const largest = (A) => Math.max(0, ...A.flat().map(Math.abs));

// From M - I to M² - I, which keeps the digits that M's diagonal would lose beside its ones.
const squaredChange = (change) => entrywise(product(change, change), (x, i, j) => x + 2 * change[i][j]);

// `whole` is exp(A time), and `change` is that less the identity. Each keeps the digits of its own small entries.
function exponential(A, time) {
  const halvings = Math.max(0, Math.ceil(Math.log2(2 * largest(A) * A.length * time)));
  if (!(halvings < 1000)) throw new RangeError();
  const small = entrywise(A, (x) => (x * time) / 2 ** halvings);
  let change = entrywise(A, () => 0);
  for (let k = 18 + A.length; k > 0; k--) change = entrywise(product(small, plusIdentity(change)), (x) => x / k);
  let whole = plusIdentity(change);
  for (let k = 0; k < halvings; k++) {
    [whole, change] = [product(whole, whole), squaredChange(change)];
    whole = entrywise(whole, (x, i, j) => (i === j && x > 0.5 ? 1 + change[i][j] : x));
  }
  return { whole, change };
}

// Of z I - A, by elimination with row exchanges.
function determinant(A, z) {
  const rows = entrywise(A, (x, i, j) => (i === j ? subtract(z, [x, 0]) : [-x, 0]));
  let found = [1, 0];
  for (let k = 0; k < A.length; k++) {
    const best = rows.reduce((most, row, i) => (size(row[k]) > size(rows[most][k]) ? i : most), 0);
    const [pivot] = rows.splice(best, 1);
    if (size(pivot[k]) === 0) return [0, 0];
    found = multiply(found, best % 2 ? subtract([0, 0], pivot[k]) : pivot[k]);
    for (const row of rows) {
      const factor = multiply(row[k], inverse(pivot[k]));
      for (let j = k + 1; j < A.length; j++) row[j] = subtract(row[j], multiply(factor, pivot[j]));
    }
  }
  return found;
}

// A state that feeds no other, or that no other feeds, gives its eigenvalue exactly.
function eigenvalues(A) {
  const isAlone = (_, k) => A.every((row, i) => i === k || !row[k]) || A[k].every((x, j) => j === k || !x);
  const alone = A.findIndex(isAlone), others = (list) => list.filter((_, k) => k !== alone);
  return alone < 0 ? coupledEigenvalues(A) : [[A[alone][alone], 0], ...eigenvalues(others(A).map(others))];
}

// By the Durand-Kerner iteration on that determinant, which forms no polynomial's coefficients.
function coupledEigenvalues(A) {
  const radius = largest(A), scaled = entrywise(A, (x) => x / (radius || 1));
  const roots = A.map((_, k) => exp([0, 0.4 + 2.4 * k]));
  for (let round = 0, moving = true; moving && round < 500; round++) {
    moving = false;
    roots.forEach((z, k) => {
      const others = roots.reduce((all, other, j) => (j === k ? all : multiply(all, subtract(z, other))), [1, 0]);
      const step = multiply(determinant(scaled, z), inverse(others));
      if (!Number.isFinite(size(step))) return;
      roots[k] = subtract(z, step);
      moving ||= size(step) > 1e-10 * size(z) + 1e-20;
    });
  }
  const tidy = (part, root) => (Math.abs(part) > 1e-9 * size(root) && size(root) > 1e-18 ? part * radius : 0);
  return roots.map((root) => root.map((part) => tidy(part, root)));
}
