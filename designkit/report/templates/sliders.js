// The sliders' page: its controls and its drawings.
const section = document.getElementById("sliders"), state = document.getElementById("sliders-state");
const NOTCHES = 200, INK = "#39424e", GREY = "#b9c0c9", SHADE = "#fbeceb";
const COLOURS = { plant: INK, observer: "#1764ab", controller: "#c8560f" };

const written = (number, digits) => {
  const rounded = Number(number.toPrecision(digits));
  return rounded && (Math.abs(rounded) >= 1e6 || Math.abs(rounded) < 1e-4) ? rounded.toExponential() : String(rounded);
};

function writtenPole([re, im]) {
  const imaginary = Math.abs(im) > 1e-7 * Math.abs(re - data.discrete) ? `${im < 0 ? "-" : "+"}${written(Math.abs(im), 6)}j` : "";
  return written(re, data.discrete ? 9 : 6) + imaginary;
}

function shape(svg, kind, attributes, words = "") {
  const element = svg.appendChild(document.createElementNS(svg.namespaceURI, kind));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = words;
  return element;
}

function ticks(low, high, most) {
  const least = (high - low) / most, decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => decade * factor >= least), first = Math.ceil(low / step);
  return Array.from({ length: Math.min(most + 1, Math.floor(high / step) - first + 1) }, (_, k) => (first + k) * step);
}

// Empty axes: their plotting area, which clips, and the maps from values to it.
function axes(svg, [left, right], [bottom, top], backdrop = () => {}) {
  svg.replaceChildren();
  const box = svg.viewBox.baseVal, width = box.width - 56, height = box.height - 26;
  const x = (value) => ((value - left) / (right - left)) * width, y = (value) => ((top - value) / (top - bottom)) * height;
  const area = shape(svg, "svg", { x: 48, y: 6, width, height });
  backdrop(area, x, y);
  for (const value of ticks(left, right, Math.round(width / 60) + 1)) {
    shape(area, "path", { d: `M${x(value)} 0v${height}`, stroke: "#e3e6ea" });
    shape(svg, "text", { x: 48 + x(value), y: box.height - 5, "text-anchor": "middle" }, written(value, 10));
  }
  for (const value of ticks(bottom, top, Math.round(height / 45) + 3)) {
    shape(area, "path", { d: `M0 ${y(value)}h${width}`, stroke: value ? "#e3e6ea" : GREY });
    shape(svg, "text", { x: 44, y: y(value) + 10, "text-anchor": "end" }, written(value, 10));
  }
  return { area, x, y };
}

function span(values, margin) {
  const low = Math.min(...values), high = Math.max(...values), room = margin * (high - low) || 1;
  return [low - room, high + room];
}

function drawPoles(svg, found, nominal) {
  const all = [nominal, found].flatMap((each) => (each ? Object.values(each.poles).flat() : []));
  const across = span([Number(data.discrete), ...all.map(([x]) => x)], 0.1), wide = across[1] - across[0];
  const up = Math.max(wide * (data.discrete ? 0.376 : 0.1), ...all.map(([, y]) => 1.15 * Math.abs(y)));
  const { area, x, y } = axes(svg, across, [-up, up], (area, x, y) => {
    const left = data.discrete ? 0 : x(0), circle = { cx: x(0), cy: y(0), rx: x(1) - x(0), ry: y(0) - y(1) };
    shape(area, "rect", { x: left, width: "100%", height: "100%", fill: SHADE });
    if (data.discrete) shape(area, "ellipse", { ...circle, fill: "white", stroke: INK });
    else shape(area, "path", { d: `M${left} 0V${y(-up)}`, stroke: INK });
  });
  const marks = { plant: "m-4-4l8 8m0-8l-8 8", observer: "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", controller: "m-3.5-3.5h7v7h-7z" };
  for (const [each, opacity] of [[nominal, 0.25], [found, 1]]) {
    for (const [name, poles] of Object.entries(each?.poles ?? {})) {
      for (const [re, im] of poles) {
        const look = { fill: COLOURS[name], stroke: COLOURS[name], "stroke-width": 1.5, opacity };
        const mark = shape(area, "path", { d: `M${x(re)} ${y(im)}${marks[name]}`, ...look, class: opacity < 1 ? "own" : name });
        shape(mark, "title", {}, writtenPole([re, im]));
      }
    }
  }
  const listed = found ? data.designs.map(({ name }) => `Poles of the ${name}: ${found.poles[name].map(writtenPole).join(", ")}.`) : [];
  svg.setAttribute("aria-label", ["Pole map.", ...listed].join(" "));
}

function drawError(svg, index, found, nominal) {
  const runs = [[nominal, GREY], [found, COLOURS.observer]].filter(([run]) => run);
  const values = runs.flatMap(([run]) => run.errors.map((error) => error[index])).filter(Number.isFinite);
  const end = Math.max(...runs.map(([run]) => run.times.at(-1)));
  const { area, x, y } = axes(svg, [-0.02 * end, end], span([0, ...values], 0.06));
  for (const [run, stroke] of runs) {
    const points = run.errors.map((error, k) => [x(run.times[k]), y(error[index])]).filter(([, up]) => Number.isFinite(up));
    const d = points.map(([across, up], k) => (k && run.held ? `H${across}V${up}` : `${k ? "L" : "M"}${across} ${up}`));
    shape(area, "path", { d: d.join(""), fill: "none", stroke, "stroke-width": 1.6 });
  }
  const peak = found?.errors.reduce((most, error) => (Math.abs(error[index]) > Math.abs(most) ? error[index] : most), 0);
  const title = `${svg.previousElementSibling.textContent} against time.`;
  svg.setAttribute("aria-label", found ? `${title} Its peak is ${written(peak, 3)}.` : title);
}

function finding(moved, found) {
  if (!moved) return ["These are the design's own values. Move one to see the gain, the poles and the error follow.", false];
  if (!found) return ["Not proved. The formulas give no gain at these values, or rounding leaves too few of its digits.", true];
  const unstable = data.designs.filter(({ name }) => found.poles[name].some((pole) => growth(pole) > -1e-14));
  const doubt = unstable.length ? ` The ${unstable.map(({ name }) => name).join(" and the ")} would not be stable.` : "";
  return [`Not proved.${doubt} The checks are about the design's own values; to prove these, put them in its file.`, !!doubt];
}

// A slider's notch 0 is the design's own value.
function connect(control, { value, low, high, geometric, sign }, changed) {
  const [slider, field] = control.querySelectorAll("input");
  const place = (x) => (NOTCHES * (geometric ? Math.log(x / value) / Math.log(high / low) : (x - value) / (high - low)));
  const at = (k) => (geometric ? value * (high / low) ** (k / NOTCHES) : value + ((high - low) * k) / NOTCHES);
  const ends = [place(low), place(high)];
  Object.assign(slider, { min: Math.floor(Math.min(...ends) + 1e-9), max: Math.ceil(Math.max(...ends) - 1e-9) });
  const digits = Math.min(15, 3 + Math.max(0, Math.ceil(Math.log10(Math.max(-low, high) / (high - low)))));
  const typed = () => {
    slider.value = Math.round(place(field.valueAsNumber)) || 0;
    changed();
  };
  slider.addEventListener("input", () => {
    const k = slider.valueAsNumber;
    field.value = written(k ? Math.min(high, Math.max(low, Number(at(k).toPrecision(digits)))) : value, 17);
    changed();
  });
  field.addEventListener("input", typed);
  field.addEventListener("keydown", (event) => {
    const direction = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (!direction) return;
    event.preventDefault();
    field.value = written(stepped(field.valueAsNumber || 0, direction, geometric ? 0 : high - low, value), 12);
    typed();
  });
  return {
    field,
    reset: () => ([slider.value, field.value] = [0, written(value, 17)]),
    review: () => review(control, sign),
  };
}

// An arrow key moves a value's second digit, or that of its slider's span, where the browser would move it by 1.
function stepped(x, direction, span, own) {
  const size = span || Math.abs(x * (1 + 1e-9 * direction * Math.sign(x))) || Math.abs(own);
  const step = 10 ** (Math.floor(Math.log10(size)) - 1);
  return Math.abs(x + direction * step) < 1e-9 * step ? 0 : x + direction * step;
}

const SIGNS = {
  real: [() => true],
  positive: [(x) => x > 0, "must be positive"],
  nonnegative: [(x) => x >= 0, "cannot be negative"],
  negative: [(x) => x < 0, "must be negative"],
  nonpositive: [(x) => x <= 0, "cannot be positive"],
};

// Tells a screen reader a control's value, and returns what is wrong with it, if anything.
function review(control, sign) {
  const [slider, field] = control.querySelectorAll("input"), [holds, rule] = SIGNS[sign], x = field.valueAsNumber;
  const fault = !Number.isFinite(x) ? "needs a number" : holds(x) ? "" : rule;
  slider.setAttribute("aria-valuetext", field.value || "none");
  field.setAttribute("aria-invalid", Boolean(fault));
  return fault && `${control.querySelector("label").textContent} ${fault}.`;
}

function start(nominal) {
  const cells = [...section.querySelectorAll("#sliders-gains td")].map((cell) => [cell, Number(cell.textContent)]);
  let waiting = false;
  const changed = () => {
    if (!waiting) requestAnimationFrame(update);
    waiting = true;
  };
  const controls = [...section.querySelectorAll(".control")].map((each, k) => connect(each, data.sliders[k], changed));

  function update() {
    waiting = false;
    const values = controls.map(({ field }) => field.valueAsNumber);
    const moved = controls.map(({ field }, k) => field.classList.toggle("changed", values[k] !== data.sliders[k].value));
    const isMoved = section.classList.toggle("moved", moved.includes(true));
    const faults = controls.map(({ review }) => review()).filter(Boolean);
    const found = faults.length ? null : isMoved ? study(values, nominal) : nominal;
    const [words, unstable] = faults.length ? [`Not proved. ${faults.join(" ")}`, true] : finding(isMoved, found);
    state.firstElementChild.textContent = words;
    state.classList.toggle("unstable", unstable);
    state.lastElementChild.disabled = !isMoved;
    for (const [cell, operation] of cells) {
      cell.textContent = found ? written(found.number(operation), 6) : "none";
      cell.classList.toggle("zero", cell.textContent === "0");
    }
    drawPoles(document.getElementById("sliders-poles"), found, nominal);
    section.querySelectorAll(".errors > div > svg").forEach((svg, index) => drawError(svg, index, found, nominal));
  }

  function reset() {
    controls.forEach((control) => control.reset());
    update();
  }

  state.lastElementChild.addEventListener("click", reset);
  reset();
  section.hidden = false;
}

// The sliders appear only if this script gets the very gains that were proved.
const nominal = study(data.sliders.map(({ value }) => value));
const agrees = ([operation, value]) => Math.abs(nominal.number(operation) - value) <= 1e-7 * Math.abs(value);
if (nominal && data.entries.every(agrees)) start(nominal);
