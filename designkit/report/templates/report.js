// The buttons that copy code, the contents, and the appendix that paper needs. The report can be read without them.
(() => {
  "use strict";
  const MOST_LINES_PRINTED = 400;  // of a listing that the reader has not opened
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];

  async function copy(code) {
    try {
      await navigator.clipboard.writeText(code.textContent);
      return "Copied.";
    } catch {  // a page that is served without HTTPS has no clipboard
      code.closest("details").open = true;
      getSelection().selectAllChildren(code);
      return document.execCommand("copy") ? "Copied." : "The code is selected. Copy it by hand.";
    }
  }

  for (const listing of all(".listing")) {
    const status = listing.querySelector("[role=status]");
    const versions = all("pre", listing);
    const lines = versions.reduce((sum, code) => sum + code.textContent.split("\n").length, 0);
    listing.querySelector("details").classList.toggle("screen-only", lines > MOST_LINES_PRINTED);
    listing.querySelector(".copiers").hidden = false;
    all("button", listing).forEach((button, index) => {
      button.addEventListener("click", async () => { status.textContent = await copy(versions[index]); });
      button.addEventListener("blur", () => { status.textContent = ""; });
    });
  }

  const contents = document.getElementById("contents");
  contents.addEventListener("click", () => contents.togglePopover?.(false));

  // Paper cannot fold. While the page prints, what is still folded away stands in an appendix, and the rest is open.
  const appendix = document.getElementById("appendix");
  const restorers = [];

  function setAside(fold, index) {
    const number = `A.${index + 1}`;
    const content = fold.lastElementChild;
    const heading = Object.assign(document.createElement("h3"), { textContent: `${number} ${fold.dataset.title}` });
    fold.firstElementChild.dataset.see = `: see ${number} in the appendix.`;
    appendix.append(heading, content);
    appendix.hidden = false;
    restorers.push(() => {
      heading.remove();
      fold.append(content);
      delete fold.firstElementChild.dataset.see;
      appendix.hidden = true;
    });
  }

  addEventListener("beforeprint", () => {
    if (restorers.length) return;
    all("details.folded:not([open]):not(.screen-only)").forEach(setAside);
    for (const closed of all("details:not([open]):not(.screen-only)")) {
      closed.open = true;
      restorers.push(() => { closed.open = false; });
    }
  });
  addEventListener("afterprint", () => restorers.splice(0).forEach((restore) => restore()));
})();
