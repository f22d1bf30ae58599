// Tables to sort, search and download. A user's text enters the page only as text nodes.

const MISSING = "\u2014";
const PAGE_ROWS = 400;
const FEWEST_SEARCHED = 9;
const collator = new Intl.Collator("en", { numeric: true });

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The rule of tables/writing.py: text that a spreadsheet would run gets an apostrophe.
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${(/^'*[=+\-@\t\r]/.test(value) ? "'" : "") + value.replaceAll('"', '""')}"`;
}

function download(name, columns, rows) {
  const lines = [
    columns.flatMap(({ name, interval }) => (interval ? [name, `${name} lower`, `${name} upper`] : [name])),
    ...rows.map((row) => columns.flatMap(({ interval }, k) => {
      const [value, lower, upper] = row.cells[k];
      return interval ? [value, lower, upper] : [value];
    })),
  ];
  const text = lines.map((line) => line.map(csvCell).join(",") + "\r\n").join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  element("a", { href, download: `${name.toLowerCase().replace(/\W+/g, "_")}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function sorted(rows, k, sign) {
  const rank = (value) => (value === null ? 2 : typeof value === "string" ? 1 : 0);
  return rows.toSorted(({ cells: { [k]: [a] } }, { cells: { [k]: [b] } }) =>
    rank(a) - rank(b) || sign * (typeof a === "string" ? collator.compare(a, b) : a - b));
}

// A row has `cells`, each [value, lower, upper], and may be `doubtful`. `show` draws one cell.
function listing({ name, columns, rows, shown, show, more = "" }) {
  let order = rows, found = rows, limit = shown;
  const search = element("input", { type: "search", placeholder: "Search", ariaLabel: `Search: ${name}` });
  const save = element("button", { type: "button", ariaLabel: `Download CSV: ${name}` }, "Download CSV");
  const count = element("span", { className: "note", role: "status" });
  const unfold = element("button", { type: "button", className: "more" });
  const body = element("tbody");
  const side = (column) => (column.numeric ? "r" : "l");

  function draw() {
    const wanted = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    found = !wanted.length ? order : order.filter(({ cells }) => {
      const text = cells.map(([value]) => (typeof value === "string" ? value : "")).join(" ").toLowerCase();
      return wanted.every((word) => text.includes(word));
    });
    body.replaceChildren(...found.slice(0, limit).map((row) =>
      element("tr", { className: row.doubtful ? "doubtful" : "" },
        ...columns.map((column, k) => element("td", { className: side(column) }, ...show(row, k))))));
    const rest = found.length - limit, total = rows.length.toLocaleString("en");
    count.textContent = wanted.length ? `${found.length.toLocaleString("en")} of ${total} rows` : "";
    const untouched = more && limit === shown && found === rows;
    unfold.textContent = untouched ? more : `Show ${Math.min(rest, PAGE_ROWS)} more of ${found.length.toLocaleString("en")} rows`;
    unfold.hidden = rest <= 0;
  }

  const headers = columns.map((column, k) => {
    const button = element("button", { type: "button" }, column.name);
    const header = element("th", { scope: "col", className: side(column) }, button);
    button.onclick = () => {
      const down = header.ariaSort ? header.ariaSort === "ascending" : column.numeric;
      for (const other of headers) other.ariaSort = null;
      header.ariaSort = down ? "descending" : "ascending";
      order = sorted(rows, k, down ? -1 : 1);
      draw();
    };
    return header;
  });
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headers)), body);
  const scroll = element("div", { className: "scroll", tabIndex: 0 }, table);
  search.hidden = rows.length < FEWEST_SEARCHED;
  search.oninput = draw;
  save.onclick = () => download(name, columns, found);
  unfold.onclick = () => {
    limit += PAGE_ROWS;
    draw();
    if (unfold.hidden) scroll.focus({ preventScroll: true });
  };
  draw();
  return [element("div", { className: "tools" }, search, save, count), scroll, unfold];
}

// A printed number as a number, or else the text as it stands.
function parsed(text) {
  if (text === MISSING) return null;
  const plain = text.replace(/^\u00d7|%$|,/g, "").replaceAll("\u2212", "-");
  return /^[-+]?\d+(\.\d+)?(e[-+]?\d+)?$/.test(plain) ? Number(plain) : text;
}

// Replace a table that was written into the page, folded rows and all.
function enliven(block, name) {
  const written = [...block.querySelectorAll("tbody tr")];
  if (written.length < 2) return;
  const columns = [...block.querySelector("thead tr").cells].map((header, k) => {
    const numeric = header.className === "r", cells = written.map((row) => row.cells[k]);
    const unit = numeric && cells.some((cell) => cell.textContent.includes("%")) ? " (%)" : "";
    const interval = cells.some((cell) => cell.querySelector(".range"));
    return { name: header.textContent + unit, numeric, interval };
  });
  const rows = written.map((row) => ({
    row,
    doubtful: row.className === "doubtful",
    cells: [...row.cells].map((cell, k) => {
      const range = cell.querySelector(".range");
      if (range) return [cell.firstChild.textContent, ...range.textContent.split(" to ")].map(parsed);
      return [columns[k].numeric ? parsed(cell.textContent) : cell.textContent];
    }),
  }));
  const show = ({ row }, k) => row.cells[k].cloneNode(true).childNodes;
  const shown = block.querySelectorAll(":scope > .scroll tbody tr").length;
  const summary = block.querySelector("summary");
  if (shown) {
    block.replaceChildren(...listing({ name, columns, rows, shown, show, more: summary?.textContent }));
  } else {
    summary.parentNode.replaceChildren(summary, ...listing({ name, columns, rows, shown: rows.length, show }));
  }
}

let heading = "";
for (const node of document.querySelectorAll("h2, h3, .listing")) {
  if (node.matches(".listing")) enliven(node, heading);
  else heading = node.textContent;
}
