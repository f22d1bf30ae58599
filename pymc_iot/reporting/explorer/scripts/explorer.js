// The explorer's controls, and what they show. bundle.py says what the packed data hold.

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
  return withRange(text(value), `${text(lower)} to ${text(upper)}`);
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

  // A field's matrix for some report and strata, as a function of row and column.
  function matrix({ dims, values }, chosen) {
    const layer = dims.slice(0, -2).reduce((at, dim) => at * labels.get(dim).length + chosen.get(dim), 0);
    return (row, column) => values[(layer * origins.length + row) * destinations.length + column];
  }

  let pairs = [], columns = [];
  // The rest of the page names a pair as "A → B (2020)". There the bracket sets the menus.
  const bracket = /\(([^()]*)\)\s*$/;
  const namedIn = (query) => {
    const parts = bracket.exec(query.toLowerCase())?.[1].split(",").map((x) => x.trim()) ?? [];
    return [...layers].map(([dim, select]) => [select, labels.get(dim).findIndex((x) => parts.includes(x.toLowerCase()))]).filter(([, k]) => k >= 0);
  };
  const state = { clean: (query) => (namedIn(query).length ? query.replace(bracket, "") : query) };
  document.getElementById("pairs").oninput = ({ target }) => {
    const changed = namedIn(target.value).filter(([select, k]) => select.selectedIndex !== k);
    for (const [select, k] of changed) select.selectedIndex = k;
    if (!changed.length) return;
    update();
    root.querySelector("#pairs input").focus();
  };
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
      const { clientX = 0, clientY = 0 } = mouse ?? {};
      const { clientWidth } = document.documentElement, above = clientY - tip.offsetHeight - 14;
      tip.style.left = `${scrollX + Math.max(4, Math.min(clientX + 12, clientWidth - tip.offsetWidth - 4))}px`;
      tip.style.top = `${scrollY + (above > 0 ? above : clientY + 18)}px`;
    },
  };
  root.hidden = false;
  const heat = new HeatMap(origins, destinations, events), map = data.map && new FlowMap(data.map, events);

  function pairsOf(view, chosen) {
    const readers = columns.map(({ fields }) => fields.map((field) => matrix(field, chosen)));
    const determined = view.determined ? matrix(view.determined, chosen) : () => true;
    // Remote pairs have the most extreme costs and no flow, so a map of costs follows the flows.
    // The first view has the flows: as recorded or, if the table is blank, as filled in.
    const flows = data.columns[data.views[0].columns[0]].fields[0];
    const byFlow = view.scale === "cost", observed = matrix(flows, chosen);
    return origins.flatMap((origin, row) => destinations.map((destination, column) => {
      const numbers = readers.map((fields) => fields.map((read) => read(row, column))), [[value]] = numbers;
      const size = Math.abs(byFlow ? observed(row, column) : value);
      return { origin, destination, row, column, numbers, value, size, doubtful: value !== null && !determined(row, column) };
    }));
  }

  function table(view, selected, varying, place, chosen) {
    const headers = [
      ...["Origin", "Destination", ...varying].map((name) => ({ name })),
      ...columns.map(({ name, exact, fields }) =>
        ({ name, exact, interval: fields.length > 1, numeric: fields[0].values.some((x) => typeof x === "number") })),
    ];
    const within = (layer) => varying.map((dim) => labels.get(dim)[layer.get(dim)]);
    const rowsOfLayer = (some, layer) => some.map((x) => ({
      doubtful: x.doubtful,
      text: [`${x.origin} \u2192 ${x.destination}`, ...within(layer), ...x.numbers.flat().filter((y) => typeof y === "string")].join(" ").toLowerCase(),
      cells: [[x.origin], [x.destination], ...within(layer).map((label) => [label]), ...x.numbers],
    }));
    const subject = view.name + (root.dataset.part ? " part of the table" : "");
    const name = [subject, ...within(selected), ...(place === undefined ? [] : ["to and from", place])].join(" ");
    const tools = [];
    if (varying.length || place !== undefined) {
      const what = ["pair", ...varying].join(" and ") + (root.dataset.part ? " held here" : "");
      const all = element("button", { type: "button" }, `Download every ${what}`);
      all.onclick = () => {
        const every = varying.reduce((found, dim) => found.flatMap((layer) => labels.get(dim).map((_, k) => new Map(layer).set(dim, k))), [selected]);
        download(subject, headers, every.flatMap((layer) => rowsOfLayer(pairsOf(view, layer).filter((x) => x.value !== null), layer)));
      };
      tools.push(all);
    }
    const rows = rowsOfLayer(chosen.toSorted((a, b) => a.doubtful - b.doubtful || b.size - a.size), selected);
    return listing({ name, columns: headers, rows, shown: 6, show: ({ cells }, k) => cellNodes(cells[k], headers[k]), state, tools });
  }

  async function update() {
    root.ariaBusy = "true";
    tip.hidden = true;
    const view = data.views[radios.findIndex((radio) => radio.checked)], place = places[placeMenu.selectedIndex - 1];
    columns = view.columns.map((name) => data.columns[name]);
    view.colours ??= colourScale(view.scale, columns[0].fields[0].values);
    const selected = new Map([...layers].map(([dim, select]) => [dim, select.selectedIndex]));
    pairs = pairsOf(view, selected);
    const chosen = pairs.filter((x) => x.value !== null && (place === undefined || x.origin === place || x.destination === place));

    const varying = [...layers].filter(([dim, select]) => {
      select.disabled = !columns.some(({ fields }) => fields[0].dims.includes(dim));
      return !select.disabled;
    }).map(([dim]) => dim);
    document.getElementById("pairs").replaceChildren(...table(view, selected, varying, place, chosen));
    document.getElementById("view-note").textContent = view.note;
    document.getElementById("view-cautions").replaceChildren(...view.cautions.map((x) => element("p", { className: "warning" }, x)));

    const what = { residual: "residuals", change: "changes" }[view.scale] ?? "flows";
    await Promise.all([heat.show(pairs, view.colours, place), map?.show(chosen, view.colours, place, what)]);
    root.ariaBusy = "false";
  }

  form.onchange = update;
  form.onsubmit = (event) => event.preventDefault();
  // A tap's numbers stay with their cell as the page scrolls, until a tap elsewhere.
  addEventListener("pointerdown", ({ target }) => target.closest?.(".plot") || events.point(null));
  addEventListener("keydown", (event) => event.key === "Escape" && events.point(null));
  await update();
  document.getElementById("still").hidden = true;
}

await explore(document.getElementById("explorer"));
