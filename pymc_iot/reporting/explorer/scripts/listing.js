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

function unpack(node) {
  const letters = atob(node.dataset.packed), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

const counted = (count) => count.toLocaleString("en");

function withRange(value, range) {
  return [element("b", {}, value), " ", element("span", { className: "range" }, range)];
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
  element("a", { href, download: `${name.toLowerCase().match(/[\p{L}\p{N}]+/gu)?.join("_") ?? "table"}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function sorted(rows, k, sign) {
  const rank = (value) => (value === null ? 2 : typeof value === "string" ? 1 : 0);
  return rows.toSorted(({ cells: { [k]: [a] } }, { cells: { [k]: [b] } }) =>
    rank(a) - rank(b) || sign * (typeof a === "string" ? collator.compare(a, b) : a - b));
}

// "A → B", "A -> B" and "A to B" are that move, and "A ↔ B" or "A <-> B" both its directions.
function asMove(text, arrow = /\s*(<->|->|[\u2192\u2194])\s*/) {
  const found = arrow.exec(text);
  if (!found) return null;
  const ends = [text.slice(0, found.index), text.slice(found.index + found[0].length)];
  return { ends, bothWays: /<|\u2194/.test(found[0]) };
}

const wordsOf = (text) => text.split(/[\s(),]+/).filter(Boolean);

// 0 if the text lacks one of the words, 2 if it has each as a whole word, and otherwise 1.
function closeness(text, wanted) {
  if (!wanted.every((word) => text.includes(word))) return 0;
  const own = wordsOf(text);
  return wanted.every((word) => own.includes(word)) ? 2 : 1;
}

// The rows that match, those with the very names first. A row's `text` names it.
function searched(rows, query) {
  const ranked = (rank) => {
    const ranks = rows.map(rank);
    return [2, 1].flatMap((wanted) => rows.filter((_, k) => ranks[k] === wanted));
  };
  const move = asMove(query) ?? asMove(query, /\s+to\s+/), wanted = wordsOf(query);
  const plainly = () => ranked(({ text }) => closeness(text, wanted));
  if (!move) return plainly();
  const [from, to] = move.ends.map(wordsOf);
  const found = ranked(({ text }) => {
    const own = asMove(text);
    if (!own) return 0;
    const along = (a, b) => Math.min(closeness(a, from), closeness(b, to));
    return Math.max(along(...own.ends), move.bothWays || own.bothWays ? along(own.ends[1], own.ends[0]) : 0);
  });
  return found.length ? found : plainly();
}

// A row has `cells`, each [value, lower, upper], a `text` to search, and may be `doubtful`. `show`
// draws one cell. The whole table has `total` rows. `state` outlives the table, to keep the search.
function listing({ name, columns, rows, shown, show, more = "", total = rows.length, state = {}, tools = [] }) {
  let order = rows, found = rows, limit = shown;
  const example = asMove(rows[0]?.text ?? "") ? "Search, as A -> B" : "Search";
  const search = element("input", {
    type: "search", placeholder: example, ariaLabel: `Search: ${name}`, value: state.query ?? "", autocapitalize: "off", spellcheck: false,
  });
  const save = element("button", { type: "button" });
  const count = element("span", { className: "note", role: "status" });
  const unfold = element("button", { type: "button", className: "more" });
  const body = element("tbody");
  const side = (column) => (column.numeric ? "r" : "l");

  function draw() {
    const query = (state.query = search.value).trim().toLowerCase();
    found = query ? searched(order, state.clean?.(query) ?? query) : order;
    body.replaceChildren(...found.slice(0, limit).map((row) =>
      element("tr", { className: row.doubtful ? "doubtful" : "" },
        ...columns.map((column, k) => element("td", { className: side(column) }, ...show(row, k))))));
    const rest = found.length - limit, among = rows.length < total ? "the first " : "";
    count.textContent = query ? `${counted(found.length)} of ${among}${counted(rows.length)} rows` : "";
    save.textContent = `Download CSV (${found.length < total ? `${counted(found.length)} of ` : ""}${counted(total)} row${total === 1 ? "" : "s"})`;
    save.ariaLabel = `${save.textContent}: ${name}`;
    const untouched = more && limit === shown && found === rows && rest <= PAGE_ROWS;
    unfold.textContent = untouched ? more : `Show ${Math.min(rest, PAGE_ROWS)} more of ${counted(found.length)} rows`;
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
  const sideways = element("p", { className: "note sideways", hidden: true }, "Scroll sideways for more columns \u2192");
  const watcher = new ResizeObserver(() => (sideways.hidden = scroll.scrollWidth <= scroll.clientWidth + 1));
  for (const node of [scroll, table]) watcher.observe(node);
  search.hidden = rows.length < FEWEST_SEARCHED && !search.value;
  search.oninput = draw;
  save.onclick = () => download(found.length < total ? `${name} ${found.length} of ${total} rows` : name, columns, found);
  unfold.onclick = () => {
    limit += PAGE_ROWS;
    draw();
    if (unfold.hidden) scroll.focus({ preventScroll: true });
  };
  draw();
  return [element("div", { className: "tools" }, search, save, ...tools, count), sideways, scroll, unfold];
}

// A printed number as a number, or else the text as it stands.
function parsed(text) {
  if (text === MISSING) return null;
  const plain = text.replace(/^\u00d7|%$|,/g, "").replaceAll("\u2212", "-");
  return /^[-+]?\d+(\.\d+)?(e[-+]?\d+)?$/.test(plain) ? Number(plain) : text;
}

// A table's rows, written or packed, as [doubtful, ...cells]. A cell is text, or [value, range].
async function rowsOf(block) {
  const written = [...block.querySelectorAll("tbody tr")].map((row) => [
    row.className === "doubtful",
    ...[...row.cells].map((cell) => (cell.querySelector(".range") ? [...cell.children].map((x) => x.textContent) : cell.textContent)),
  ]);
  return block.dataset.packed ? written.concat(JSON.parse(await unpack(block))) : written;
}

// Replace a table that was written into the page, folded rows and all.
async function enliven(block, name) {
  const given = await rowsOf(block);
  if (!given.length) return;
  const columns = [...block.querySelector("thead tr").cells].map((header, k) => {
    const numeric = header.className === "r", cells = given.map((row) => row[k + 1]);
    const unit = numeric && cells.some((cell) => `${cell}`.includes("%")) ? " (%)" : "";
    return { name: header.textContent + unit, numeric, interval: cells.some(Array.isArray) };
  });
  const rows = given.map(([doubtful, ...texts]) => ({
    texts,
    doubtful,
    text: texts.filter((_, k) => !columns[k].numeric).join(" ").toLowerCase(),
    cells: texts.map((cell, k) => {
      if (Array.isArray(cell)) return [cell[0], ...cell[1].split(" to ")].map(parsed);
      return [columns[k].numeric ? parsed(cell) : cell];
    }),
  }));
  const show = ({ texts }, k) => (Array.isArray(texts[k]) ? withRange(...texts[k]) : [texts[k]]);
  const shown = block.querySelectorAll(":scope > .scroll tbody tr").length;
  const summary = block.querySelector("summary"), table = { name, columns, rows, show, total: Number(block.dataset.total) };
  if (shown) {
    block.replaceChildren(...listing({ ...table, shown, more: summary?.textContent }));
  } else {
    summary.parentNode.replaceChildren(summary, ...listing({ ...table, shown: Math.min(rows.length, PAGE_ROWS) }));
  }
}

let heading = "";
for (const node of document.querySelectorAll("h2, h3, .listing")) {
  if (node.matches(".listing")) await enliven(node, node.dataset.name || heading);
  else heading = node.textContent;
}
