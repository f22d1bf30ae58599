// Colour scales, from ColorBrewer's sets for readers with colour blindness.

const GREY = "#a9afb7";
const PALETTES = {
  flow: ["#edf8b1", "#7fcdbb", "#1d91c0", "#253494", "#081d58"],
  cost: ["#542788", "#998ec3", "#f3f0ec", "#f1a340", "#b35806"],
  residual: ["#2166ac", "#67a9cf", "#f3f0ec", "#ef8a62", "#b2182b"],
  change: ["#c51b7d", "#e9a3c9", "#f3f0ec", "#a1d76a", "#4d9221"],
};
const RESIDUAL_RANGE = 3;

// One scale serves every report and stratum of a view, so that their colours can be compared.
function colourScale(kind, values) {
  const sizes = Float64Array.from(values.filter(Boolean), Math.abs).sort();
  const top = sizes.at(-1) ?? 1;
  let position = (value) => value, low, high, ticks = {};
  if (kind === "flow") {
    const least = Math.min(Math.max(sizes[0] ?? 0, top / 1e6), top / 10);
    position = (value) => Math.log10(Math.max(value, least));
    [low, high] = [position(least), position(top)];
    const marks = [];
    for (let power = Math.floor(low); power <= high; power++) {
      marks.push(...(high - low < 2.5 ? [1, 3] : [1]).map((times) => times * 10 ** power));
    }
    const format = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 2 });
    ticks = { tickvals: marks.map(Math.log10), ticktext: marks.map(format.format) };
  } else {
    high = kind === "residual" ? RESIDUAL_RANGE : sizes.length > 500 ? sizes[Math.floor(0.995 * sizes.length)] : top;
    low = -high;
  }
  const palette = PALETTES[kind], last = palette.length - 1;
  function colour(value) {
    const along = last * Math.min(Math.max((position(value) - low) / (high - low), 0), 1);
    const k = Math.min(Math.floor(along), last - 1);
    const channel = (hex, start) => parseInt(hex.slice(start, start + 2), 16);
    const mixed = [1, 3, 5].map((start) =>
      Math.round((k + 1 - along) * channel(palette[k], start) + (along - k) * channel(palette[k + 1], start)));
    return `rgb(${mixed})`;
  }
  const axis = {
    cmin: low,
    cmax: high,
    colorscale: palette.map((hex, k) => [k / last, hex]),
    colorbar: { orientation: "h", thickness: 10, outlinewidth: 0, y: 0, yanchor: "top", ypad: 6, tickangle: 0, ...ticks },
  };
  return { position, colour, axis };
}
