// The explorer's controls, and what they show. bundle.py says what the packed data hold.

function unpack(node) {
  const letters = atob(node.dataset.packed), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
}

function number(value, digits) {
  const notation = value && Math.abs(value) < 1e-6 ? "scientific" : "standard";
  return value.toLocaleString("en", { maximumSignificantDigits: digits, notation }).replaceAll("-", "\u2212");
}

// As words.estimate does: digits enough to tell the interval's ends apart.
function cellNodes([value, lower, upper], { exact }) {
  if (typeof value !== "number") return [value ?? MISSING];
  if (typeof lower !== "number" || typeof upper !== "number") return [number(value, exact ? 15 : 3)];
  const power = (x) => Math.floor(Math.log10(Math.abs(x)));
  const text = (x) => number(x, upper > lower && x ? Math.min(Math.max(power(x) - power(upper - lower) + 2, 2), 6) : 6);
  return [element("b", {}, text(value)), " ", element("span", { className: "range" }, `${text(lower)} to ${text(upper)}`)];
}

function menu(form, name, options, selectedIndex) {
  const select = element("select", {}, ...options.map((label) => element("option", {}, label)));
  form.append(element("label", {}, element("span", {}, name), select));
  return Object.assign(select, { selectedIndex });
}

async function explore(root) {
  const [library, json] = await Promise.all([unpack(document.getElementById("library")), unpack(root)]);
  document.head.append(element("script", { textContent: library }));
  const data = JSON.parse(json), labels = new Map(data.labels);
  const origins = labels.get("origin"), destinations = labels.get("destination");
  const places = [...new Set([...origins, ...destinations])].sort(collator.compare);
  const [form, tip] = [root.querySelector("form"), document.getElementById("tip")];

  const radios = data.views.map((view, k) => {
    const radio = element("input", { type: "radio", name: "view", checked: k === 0 });
    document.getElementById("views").append(element("label", {}, radio, view.name));
    return radio;
  });
  const placeMenu = menu(form, "Place", ["All places", ...places], 0);
  const layers = new Map(data.labels.slice(0, -2).map(([dim, options]) =>
    [dim, menu(form, dim, options, dim === "report" ? 0 : options.length - 1)]));

  // A field's matrix for the chosen report and strata, as a function of row and column.
  function matrix({ dims, values }) {
    const layer = dims.slice(0, -2).reduce((at, dim) => at * labels.get(dim).length + layers.get(dim).selectedIndex, 0);
    return (row, column) => values[(layer * origins.length + row) * destinations.length + column];
  }

  let pairs = [], columns = [];
  const events = {
    choose(place) {
      const index = places.indexOf(place) + 1;
      placeMenu.selectedIndex = placeMenu.selectedIndex === index ? 0 : index;
      update();
    },
    point(subject, mouse) {
      tip.hidden = !subject;
      if (!subject) return;
      const pair = pairs[subject.row * destinations.length + subject.column];
      tip.replaceChildren(element("b", {}, pair ? `${pair.origin} \u2192 ${pair.destination}` : subject.place));
      if (pair) tip.append(...columns.map((x, k) => element("div", {}, `${x.name}: `, ...cellNodes(pair.numbers[k], x))));
      const { clientX = 0, clientY = 0 } = mouse?.changedTouches?.[0] ?? mouse ?? {};
      const { clientWidth } = document.documentElement, above = clientY - tip.offsetHeight - 14;
      tip.style.left = `${Math.max(4, Math.min(clientX + 12, clientWidth - tip.offsetWidth - 4))}px`;
      tip.style.top = `${above > 0 ? above : clientY + 18}px`;
    },
  };
  root.hidden = false;
  const heat = new HeatMap(origins, destinations, events), map = data.map && new FlowMap(data.map, events);

  async function update() {
    root.ariaBusy = "true";
    tip.hidden = true;
    const view = data.views[radios.findIndex((radio) => radio.checked)], place = places[placeMenu.selectedIndex - 1];
    columns = view.columns.map((name) => data.columns[name]);
    view.colours ??= colourScale(view.scale, columns[0].fields[0].values);
    const readers = columns.map(({ fields }) => fields.map(matrix));
    const determined = view.determined ? matrix(view.determined) : () => true;
    // Remote pairs have the most extreme costs and no flow, so a map of costs follows the flows.
    const byFlow = view.scale === "cost", observed = matrix(data.columns.Observed.fields[0]);
    pairs = origins.flatMap((origin, row) => destinations.map((destination, column) => {
      const numbers = readers.map((fields) => fields.map((read) => read(row, column))), [[value]] = numbers;
      const size = Math.abs(byFlow ? observed(row, column) : value);
      return { origin, destination, row, column, numbers, value, size, doubtful: value !== null && !determined(row, column) };
    }));
    const chosen = pairs.filter((x) => x.value !== null && (place === undefined || x.origin === place || x.destination === place));

    const varying = [...layers].filter(([dim, select]) => {
      select.disabled = !columns.some(({ fields }) => fields[0].dims.includes(dim));
      return !select.disabled;
    });
    const within = varying.map(([dim, select]) => [labels.get(dim)[select.selectedIndex]]);
    const headers = [
      ...["Origin", "Destination", ...varying.map(([dim]) => dim)].map((name) => ({ name })),
      ...columns.map(({ name, exact, fields }) =>
        ({ name, exact, interval: fields.length > 1, numeric: fields[0].values.some((x) => typeof x === "number") })),
    ];
    const rows = chosen.toSorted((a, b) => a.doubtful - b.doubtful || b.size - a.size)
      .map((x) => ({ doubtful: x.doubtful, cells: [[x.origin], [x.destination], ...within, ...x.numbers] }));
    const show = ({ cells }, k) => cellNodes(cells[k], headers[k]);
    document.getElementById("pairs").replaceChildren(...listing({ name: view.name, columns: headers, rows, shown: 6, show }));
    document.getElementById("view-note").textContent = view.note;
    document.getElementById("view-cautions").replaceChildren(...view.cautions.map((x) => element("p", { className: "warning" }, x)));

    const what = { residual: "residuals", change: "changes" }[view.scale] ?? "flows";
    await Promise.all([heat.show(pairs, view.colours, place), map?.show(chosen, view.colours, place, what)]);
    root.ariaBusy = "false";
  }

  form.onchange = update;
  form.onsubmit = (event) => event.preventDefault();
  addEventListener("scroll", () => events.point(null), { passive: true });
  addEventListener("keydown", (event) => event.key === "Escape" && events.point(null));
  await update();
  document.getElementById("still").hidden = true;
}

await explore(document.getElementById("explorer"));
