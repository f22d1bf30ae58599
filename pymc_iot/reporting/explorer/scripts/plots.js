// The flow map and the heat map, drawn by Plotly.

const MOST_ARCS = 60;
const MOST_NAMED = 40;
const LONGEST_LABEL = 16;
const FINGER = 24; // Pixels: how far a tap may land from its mark.
const INK = "#1c2430";
const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false, typesetMath: false };
const byTouch = matchMedia("(pointer: coarse)").matches;

// Plotly reads a few HTML tags and entities in labels, so those must not reach it.
function plotText(label) {
  const letters = [...label], half = LONGEST_LABEL / 2;
  if (letters.length > LONGEST_LABEL) letters.splice(half, letters.length - 2 * half + 1, "\u2026");
  return letters.join("").replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// Labels that were shortened to the same text must stay separate categories.
function categories(labels) {
  const seen = new Map();
  return labels.map(plotText).map((text) => {
    seen.set(text, (seen.get(text) ?? -1) + 1);
    return text + "\u200b".repeat(seen.get(text));
  });
}

// One plot, with zoom by button and key. Redrawing it keeps the reader's zoom.
class Panel {
  constructor(id, drag, events) {
    Object.assign(this, { node: document.getElementById(id), drag, events });
    this.note = document.getElementById(`${id}-note`);
    for (const button of this.node.parentNode.querySelectorAll("[data-zoom]")) {
      button.onclick = () => this.move(Number(button.dataset.zoom));
    }
    const keys = {
      "+": [0.6], "=": [0.6], "-": [1 / 0.6], 0: [0],
      ArrowLeft: [1, -0.2], ArrowRight: [1, 0.2], ArrowUp: [1, 0, 0.2], ArrowDown: [1, 0, -0.2],
    };
    this.node.onkeydown = (event) => {
      if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      this.move(...keys[event.key]);
    };
  }

  // Until a touch screen's reader zooms, a drag scrolls the page.
  dragmode(zoomed) {
    return byTouch ? zoomed && "pan" : this.drag;
  }

  // A factor of zero goes back to the whole plot.
  move(factor, ...shifts) {
    const update = { dragmode: this.dragmode(factor > 0) };
    ["xaxis", "yaxis"].forEach((axis, k) => {
      const [from, to] = this.node.layout[axis].range, width = to - from;
      const middle = (from + to) / 2 + width * (shifts[k] ?? 0);
      update[`${axis}.range`] = factor ? [middle - (factor * width) / 2, middle + (factor * width) / 2] : [...this.home[k]];
    });
    return Plotly.relayout(this.node, update);
  }

  async draw(traces, layout) {
    const before = this.node.layout;
    ["xaxis", "yaxis"].forEach((axis, k) => (layout[axis].range = [...(before?.[axis].range ?? this.home[k])]));
    await Plotly.react(this.node, traces, {
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: INK },
      margin: { l: 1, r: 1, t: 1, b: 44 },
      showlegend: false,
      hovermode: "closest",
      dragmode: before?.dragmode ?? this.dragmode(false),
      ...layout,
    }, CONFIG);
    if (before) return;
    // Plotly misses taps on small marks, and withdraws others at once, so it serves only a mouse.
    let touch = null;
    const byMouse = (name, act) => this.node.on(name, (event) => touch || act(event));
    byMouse("plotly_hover", (event) => this.events.point(this.subject(event.points[0]), event.event));
    byMouse("plotly_unhover", () => this.events.point(null));
    byMouse("plotly_click", (event) => this.press(this.subject(event.points[0]), event.event));
    const listen = (name, act) => this.node.addEventListener(name, act, { capture: true, passive: true });
    listen("pointermove", (event) => event.pointerType === "mouse" && (touch = null));
    listen("pointerdown", (event) => (touch = event.pointerType === "mouse" ? null : event));
    listen("pointerup", (event) => {
      if (touch && Math.hypot(event.clientX - touch.clientX, event.clientY - touch.clientY) < FINGER / 2) this.tap(event);
    });
  }

  press(subject, pointer) {
    if (subject?.place === undefined) this.events.point(subject, pointer);
    else this.events.choose(subject.place);
  }

  tap(event) {
    const { left, bottom, width, height } = this.node.querySelector(".nsewdrag").getBoundingClientRect();
    const shares = [(event.clientX - left) / width, (bottom - event.clientY) / height];
    const ranges = ["xaxis", "yaxis"].map((axis) => this.node.layout[axis].range);
    const [x, y] = ranges.map(([from, to], k) => from + shares[k] * (to - from));
    const inside = shares.every((share) => share >= 0 && share <= 1);
    this.press(inside ? this.nearest(x, y, (ranges[0][1] - ranges[0][0]) / width) : null, event);
  }
}

class HeatMap extends Panel {
  constructor(origins, destinations, events) {
    super("heat", "zoom", events);
    Object.assign(this, { origins, destinations, x: categories(destinations), y: categories(origins) });
    this.home = [[-0.5, destinations.length - 0.5], [origins.length - 0.5, -0.5]];
    this.note.textContent = (byTouch ? "Tap a cell for its numbers." : "Point at a cell for its numbers, and drag to zoom.")
      + " Blank cells have no value. Values beyond the colour bar take the colour of its end.";
  }

  subject({ pointIndex: [row, column] }) {
    return { row, column };
  }

  nearest(x, y) {
    const [row, column] = [Math.round(y), Math.round(x)];
    return row in this.origins && column in this.destinations ? { row, column } : null;
  }

  show(pairs, scale, place) {
    const empty = () => this.origins.map(() => this.destinations.map(() => null));
    const z = empty(), grey = empty(), { x, y } = this;
    for (const { row, column, value, doubtful } of pairs) {
      if (value === null) continue;
      z[row][column] = scale.position(value);
      if (doubtful) grey[row][column] = 1;
    }
    const traces = [{ type: "heatmap", x, y, z, coloraxis: "coloraxis", hoverinfo: "none" }];
    if (pairs.some((pair) => pair.doubtful)) {
      const colorscale = [[0, GREY], [1, GREY]];
      traces.push({ type: "heatmap", x, y, z: grey, colorscale, showscale: false, hoverinfo: "skip" });
    }
    const frame = (k, along, across) => (k < 0 ? [] : [{
      type: "rect", line: { color: INK, width: 1.5 }, [`${across}ref`]: "paper",
      [`${along}0`]: k - 0.5, [`${along}1`]: k + 0.5, [`${across}0`]: 0, [`${across}1`]: 1,
    }]);
    const axis = (text) => ({ type: "category", title: { text, standoff: 6 }, automargin: true, showgrid: false, ticks: "" });
    return this.draw(traces, {
      xaxis: { ...axis("destination"), side: "top", autotickangles: [0, -90] },
      yaxis: axis("origin"),
      coloraxis: scale.axis,
      shapes: [...frame(this.origins.indexOf(place), "y", "x"), ...frame(this.destinations.indexOf(place), "x", "y")],
    });
  }
}

class FlowMap extends Panel {
  constructor({ places, outlines }, events) {
    super("map", "pan", events);
    const ends = (values) => [Math.min(...values), Math.max(...values)];
    const [south, north] = ends(places.map(([, [, y]]) => y));
    // A degree of longitude is as long as it is midway up the map.
    const squeeze = outlines ? Math.max(Math.cos(((south + north) * Math.PI) / 360), 0.2) : 1;
    this.points = new Map(places.map(([name, [x, y]]) => [name, [x * squeeze, y]]));
    const [west, east] = ends([...this.points.values()].map(([x]) => x));
    const pad = 0.12 * (Math.max(east - west, north - south) || 1);
    this.home = [[west - pad, east + pad], [south - pad, north + pad]];
    const layer = (shapes, color, width, fillcolor) => ({
      x: shapes.flatMap(([xs]) => [...xs.map((x) => x * squeeze), null]),
      y: shapes.flatMap(([, ys]) => [...ys, null]),
      mode: "lines", hoverinfo: "skip", line: { color, width }, ...(fillcolor && { fill: "toself", fillcolor }),
    });
    this.sea = outlines ? "#e4edf3" : "#f8f9fa";
    this.ground = !outlines ? [] : [
      layer(outlines.land, "#c3ccd4", 0.5, "#ffffff"),
      layer(outlines.lakes, "#c3ccd4", 0.5, this.sea),
      layer(outlines.states, "#d5d9de", 0.6),
      layer(outlines.countries, "#8a929c", 0.9),
    ];
  }

  subject({ customdata }) {
    return customdata;
  }

  // The arrow or place nearest to a point, within a finger's reach. `pixel` is one in map units.
  nearest(x, y, pixel) {
    const marks = this.node.data.filter((trace) => trace.customdata).flatMap((trace) =>
      trace.customdata.map((subject, k) => ({ subject, apart: Math.hypot(trace.x[k] - x, trace.y[k] - y) / pixel })));
    // Of marks that coincide, the one drawn on top.
    return marks.reduce((best, mark) => (mark.apart <= best.apart ? mark : best), { apart: FINGER }).subject;
  }

  // Each arc bends to its right, so the two directions of a pair lie apart.
  arc({ origin, destination }) {
    const [[x0, y0], [x1, y1]] = [this.points.get(origin), this.points.get(destination)];
    const [dx, dy] = [x1 - x0, y1 - y0];
    const steps = Array.from({ length: 17 }, (_, k) => k / 16), bend = (t) => 0.4 * t * (1 - t);
    return {
      x: steps.map((t) => x0 + t * dx + bend(t) * dy),
      y: steps.map((t) => y0 + t * dy - bend(t) * dx),
      heading: (Math.atan2(dx, dy) * 180) / Math.PI,
    };
  }

  // Pairs have a `size`, which is `what`; the largest are drawn.
  show(pairs, scale, place, what) {
    const moves = pairs.filter((pair) => pair.origin !== pair.destination && pair.value !== null && pair.size > 0);
    const drawn = moves.toSorted((a, b) => b.size - a.size).slice(0, MOST_ARCS).reverse();
    const arcs = drawn.map((pair) => ({
      ...this.arc(pair),
      width: 0.8 + 5 * Math.sqrt(pair.size / drawn.at(-1).size),
      color: pair.doubtful ? GREY : scale.colour(pair.value),
    }));
    const names = [...this.points.keys()], points = [...this.points.values()];
    const named = this.named([place, ...drawn.toReversed().flatMap((x) => [x.origin, x.destination]), ...(names.length <= MOST_NAMED ? names : [])]);
    const lines = (extra, color) => arcs.map(({ x, y, width, color: own }) =>
      ({ x, y, mode: "lines", hoverinfo: "skip", line: { width: width + extra, color: color ?? own } }));
    const traces = [
      ...this.ground,
      ...lines(1, "rgba(28,36,48,0.25)"),
      ...lines(0),
      {
        name: "arrows", mode: "markers", hoverinfo: "none",
        x: arcs.map(({ x }) => x[8]), y: arcs.map(({ y }) => y[8]),
        customdata: drawn.map(({ row, column }) => ({ row, column })),
        marker: {
          symbol: "triangle-up", angle: arcs.map((x) => x.heading), size: arcs.map((x) => 6 + 1.6 * x.width),
          color: arcs.map((x) => x.color), opacity: 1, line: { color: INK, width: 0.4 },
        },
      },
      {
        name: "places", mode: "markers+text", hoverinfo: "none", textposition: "top center",
        x: points.map(([x]) => x), y: points.map(([, y]) => y),
        text: names.map((name) => (named.has(name) ? plotText(name) : "")),
        textfont: { size: 12, weight: 600, shadow: "0 0 2px #fff, 0 0 2px #fff, 0 0 3px #fff" },
        customdata: names.map((name) => ({ place: name })),
        marker: { size: names.map((name) => (name === place ? 12 : names.length > MOST_NAMED ? 4 : 6)), color: INK, opacity: 1, line: { color: "#fff", width: 1 } },
      },
      // Only here to carry the colour bar.
      { x: [null], y: [null], mode: "markers", hoverinfo: "skip", marker: { color: [0], coloraxis: "coloraxis" } },
    ];
    const part = drawn.length < moves.length ? `The ${drawn.length} largest of ${moves.length.toLocaleString("en")} are drawn. ` : "";
    this.note.textContent = `Wider lines are larger ${what}. ${part}`
      + (byTouch ? "Tap an arrow for its numbers, or a place to choose it." : "Point at an arrow for its numbers, or click a place to choose it.");
    return this.draw(traces, {
      xaxis: { visible: false },
      yaxis: { visible: false, scaleanchor: "x" },
      plot_bgcolor: this.sea,
      coloraxis: scale.axis,
    });
  }

  // Where names would overlap on the whole map, the earlier place keeps its own.
  named(places) {
    const { clientWidth, clientHeight } = this.node, [[west, east], [south, north]] = this.home;
    const pixels = Math.min(clientWidth / (east - west), clientHeight / (north - south));
    const kept = new Set(), half = (name) => 4 * Math.min(name.length, LONGEST_LABEL);
    for (const name of new Set(places.filter((x) => this.points.has(x)))) {
      const [x, y] = this.points.get(name);
      const clash = [...kept].some((other) => {
        const [u, v] = this.points.get(other);
        return Math.abs(x - u) * pixels < half(name) + half(other) && Math.abs(y - v) * pixels < 14;
      });
      if (!clash && kept.size < MOST_NAMED) kept.add(name);
    }
    return kept;
  }
}
