// Whatever a reader could not read on the page as it is now laid out: cut off, split or too small.
() => {
  const faults = [];
  const width = document.documentElement.clientWidth;
  const shown = (selector) => [...document.querySelectorAll(selector)].filter((node) => node.checkVisibility());
  const fault = (kind, node) => faults.push(`${kind}: ${node.textContent.trim().slice(0, 70)}`);

  if (document.documentElement.scrollWidth > width) faults.push("the page scrolls sideways");
  for (const node of shown("main :is(td, th, p, pre, dd, button, .equation)")) {
    if (node.getBoundingClientRect().right > width + 1) fault("beyond the edge", node);
  }
  for (const node of shown(".equation")) {
    if (node.scrollWidth > node.clientWidth + 1) fault(`cut at ${node.clientWidth} of ${node.scrollWidth} px`, node);
    if (parseFloat(getComputedStyle(node.firstElementChild).fontSize) < 12) fault("shrunk", node);
  }

  const walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT);
  const range = document.createRange();
  for (let node; (node = walker.nextNode()); ) {
    if (node.parentElement.closest("script, math, svg, pre")) continue;
    for (const number of node.data.matchAll(/\b\d[\d.]*\d(e[-+]\d+)?\b|\b\de[-+]\d+/g)) {
      range.setStart(node, number.index);
      range.setEnd(node, number.index + number[0].length);
      if (new Set([...range.getClientRects()].map((box) => box.top)).size > 1) faults.push(`split: ${number[0]}`);
    }
  }

  // A figure's text is 9 units high.
  for (const image of shown(".picture svg")) {
    const box = image.getBoundingClientRect();
    if (box.height && (9 * box.width) / image.viewBox.baseVal.width < 8.5) fault("shrunk", image.closest("figure"));
  }
  return faults;
}
