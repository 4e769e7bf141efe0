// The large map and the profile beside it. explorer.py writes the data. Text reaches the page by textContent alone.
"use strict";

(async () => {
  const byId = (id) => document.getElementById(id);
  const data = await unpackAll(JSON.parse(byId("explorer-data").textContent));
  const { view, colours, layers } = data;
  const [left, bottom, right, top] = view.box;
  const [rows, columns] = view.shape;

  // ---- Numbers

  /** The other half of `pack` in explorer.py. */
  async function unpack({ packed, count, origin, unit, smooth }) {
    const deflated = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
    const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const values = new Float64Array(count);
    for (let i = 0, sum = 0; i < count; i++) {
      let code = 0;
      for (let at = bytes.length - count + i; at >= 0; at -= count) code = 256 * code + bytes[at];
      sum = (smooth ? sum : 0) + code + origin;
      values[i] = code ? sum * unit : NaN;
    }
    return values;
  }

  async function unpackAll(item) {
    if (item === null || typeof item !== "object") return item;
    if ("packed" in item) return unpack(item);
    await Promise.all(Object.keys(item).map(async (key) => (item[key] = await unpackAll(item[key]))));
    return item;
  }

  /** The pixel of the layers at a place, or -1. */
  function pixelAt(x, y) {
    const column = Math.floor(((x - left) / (right - left)) * columns);
    const row = Math.floor(((y - bottom) / (top - bottom)) * rows);
    return column >= 0 && column < columns && row >= 0 && row < rows ? view.cells[row * columns + column] : -1;
  }

  const isFlagged = (name, flags) => (flags & ~data.flags[name].harmless) !== 0;

  // ---- Words

  const wrapped = (longitude) => ((((longitude + 180) % 360) + 360) % 360) - 180;
  const degrees = (value, sides, digits) => `${Math.abs(value).toFixed(digits)}°\u00a0${sides[value < 0 ? 1 : 0]}`;

  function placeName(x, y) {
    if (view.located) return `${degrees(y, "NS", 5)}, ${degrees(wrapped(x), "EW", 5)}`;
    return `azimuth ${Math.abs(Math.round(y))}, range ${Math.abs(Math.round(x))}`;
  }

  function flagNames(name, flags) {
    return data.flags[name].words.filter(([bit]) => flags & bit).map(([, word]) => word).join(", ");
  }

  function withError(value, error, digits, units) {
    if (Number.isNaN(value)) return "no value";
    const known = error !== undefined && !Number.isNaN(error);
    const doubt = known ? ` ± ${error.toFixed(error < 0.1 ? Math.max(digits, 2) : digits)}` : "";
    return `${(Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−")}${doubt} ${units}`.trim();
  }

  // ---- The map

  function figure(options) {
    const plot = Bokeh.Plotting.figure({ sizing_mode: "stretch_both", toolbar_location: null, ...options });
    for (const axis of plot.axes) {
      axis.setv({ axis_label_text_font_style: "normal", minor_tick_line_color: null, axis_line_color: "#8a949e" });
    }
    return plot;
  }

  const range = (start, end) => new Bokeh.Range1d({ start, end });
  const source = (values) => new Bokeh.ColumnDataSource({ data: values });
  const fields = (...names) => Object.fromEntries(names.map((field) => [field, { field }]));
  const wheel = new Bokeh.WheelZoomTool({ zoom_on_axis: false });
  const map = figure({
    x_range: range(left, right),
    y_range: range(bottom, top),
    tools: ["pan", wheel],
    active_scroll: wheel,
    x_axis_label: view.located ? null : "range (pixels)",
    y_axis_label: view.located || rows === 1 ? null : "azimuth (pixels)",
  });
  for (const [axis, sides] of [[map.xaxes[0], "EW"], [map.yaxes[0], "NS"]]) {
    axis.setv({ major_label_orientation: "parallel" });
    axis.ticker.setv({ desired_num_ticks: sides === "EW" ? 4 : 3, min_interval: view.located ? 0 : 1 });
    const size = view.located ? Infinity : sides === "EW" ? right : -bottom;
    axis.formatter.doFormat = (ticks) => {
      const digits = Math.max(0, -Math.floor(Math.log10(1.01 * (ticks[1] - ticks[0] || 0.01))));
      if (view.located) return ticks.map((tick) => degrees(wrapped(tick), sides, digits));
      return ticks.map((tick) => (sides === "EW" ? tick : -tick)).map((n) => (n >= 0 && n < size ? `${n + 0}` : ""));
    };
  }
  const raster = source({ image: [] });
  map.image_rgba({ ...fields("image"), x: left, y: bottom, dw: right - left, dh: top - bottom, source: raster });

  for (const { name, colour, dots, labels, places: [x, y] } of data.overlays) {
    const places = { ...fields("x", "y"), source: source({ x, y }) };
    const drawn = dots
      ? [map.scatter({ ...places, size: x.length > 2000 ? 3 : 6, fill_color: colour, line_color: "white", line_width: 0.6 })]
      : [["white", 3], [colour, 1.3]].map(([line_color, line_width]) => map.line({ ...places, line_color, line_width }));
    for (const [x, y, text] of labels) {
      const look = { text_color: colour, text_font_size: "12px", text_font_style: "bold", padding: 2, background_fill_color: "white", background_fill_alpha: 1 };
      drawn.push(new Bokeh.Label({ x, y, text, ...look }));
      map.add_layout(drawn.at(-1));
    }
    const box = [...document.getElementsByName("overlay")].find((each) => each.value === name);
    box.hidden = false;
    box.checked = true;
    box.onchange = () => drawn.forEach((each) => (each.visible = box.checked));
  }
  const marker = source({ x: [], y: [] });
  for (const [line_color, line_width] of [["white", 5], ["black", 2]]) {
    map.scatter({ ...fields("x", "y"), size: 15, fill_color: null, line_color, line_width, source: marker });
  }
  if (view.metres) {
    const metres = range(0, 1);
    const follow = () => (metres.end = (map.x_range.end - map.x_range.start) * view.x_scale * view.metres);
    map.x_range.change.connect(follow);
    follow();
    const look = { location: "bottom_left", bar_length: 0.13, background_fill_alpha: 0.8, border_line_color: null, padding: 5 };
    map.add_layout(new Bokeh.ScaleBar({ range: metres, unit: "m", label: "@{value} @{unit}", ...look }));
  }

  /** Scale what is shown about its middle, with a unit on the ground as long across as up. 0 shows the whole scene. */
  function zoom(factor) {
    const { x_range: across, y_range: up, inner_width: width, inner_height: height } = map;
    if (!(width > 0 && height > 0)) return;
    const [x0, y0, x1, y1] = factor ? [across.start, up.start, across.end, up.end] : view.box;
    const half = ((factor || 1.04) / 2) * Math.max(((x1 - x0) * view.x_scale) / width, (y1 - y0) / height);
    across.setv({ start: (x0 + x1) / 2 - (half * width) / view.x_scale, end: (x0 + x1) / 2 + (half * width) / view.x_scale });
    up.setv({ start: (y0 + y1) / 2 - half * height, end: (y0 + y1) / 2 + half * height });
  }

  /** A colour as the four bytes of a canvas, under some of the veil. */
  function rgba(colour, veil = 0) {
    const part = (text, at) => parseInt(text.slice(at, at + 2), 16);
    const bytes = [1, 3, 5].map((at) => Math.round((1 - veil) * part(colour, at) + veil * part(colours.flagged, at)));
    return new Uint32Array(Uint8Array.of(...bytes, 255).buffer)[0];
  }

  function colourer(layer) {
    const { values, causes, ramp, limits } = layer;
    if (causes) {
      const table = Object.fromEntries(Object.entries(causes).map(([flags, colour]) => [flags, rgba(colour)]));
      return (pixel) => table[values[pixel]];
    }
    const mode = document.querySelector("[name=flagged]:checked").value;
    const flags = layers[layer.flags], missing = rgba(colours.missing);
    const plain = ramp.map((colour) => rgba(colour));
    const veiled = ramp.map((colour) => (mode === "hidden" ? 0 : rgba(colour, mode === "marked" ? colours.veil : 0)));
    return (pixel) => {
      const level = Math.floor(((values[pixel] - limits[0]) / (limits[1] - limits[0])) * ramp.length);
      if (Number.isNaN(level)) return missing;
      const scale = flags && isFlagged(flags.name, flags.values[pixel]) ? veiled : plain;
      return scale[Math.min(Math.max(level, 0), ramp.length - 1)];
    };
  }

  function drawLayer() {
    const key = byId("layer").value, colour = colourer(layers[key]);
    const pixels = new Uint32Array(layers[key].values.length).map((_, pixel) => colour(pixel));
    const cells = new Uint32Array(rows * columns).map((_, cell) => (view.cells[cell] < 0 ? 0 : pixels[view.cells[cell]]));
    raster.data = { image: [Bokeh.require("core/util/ndarray").ndarray(cells, { dtype: "uint32", shape: view.shape })] };
    for (const legend of byId("legends").children) legend.hidden = legend.dataset.layer !== key;
    readOut(...pointer);
  }

  let pointer = [NaN, NaN];

  function readOut(x, y) {
    pointer = [x, y];
    const pixel = pixelAt(x, y), layer = layers[byId("layer").value], readout = byId("readout");
    readout.className = pixel < 0 ? "soft" : "";
    if (pixel < 0) {
      readout.textContent = "Point at the map to read its values, and click for a height profile. Drag to move it.";
      return;
    }
    const flags = layer.causes ? layer : layers[layer.flags];
    const raised = flags ? flagNames(flags.name, flags.values[pixel]) : "";
    const digits = layer.units === "m" && !layer.name.endsWith("_std") ? 1 : layer.digits;
    const value = document.createElement("strong");
    value.textContent = layer.causes
      ? raised || "good"
      : withError(layer.values[pixel], layers[layer.error]?.values[pixel], digits, layer.units);
    const counted = [Math.floor(pixel / view.columns), pixel % view.columns]
      .map((index, axis) => `${view.axes[axis]} ${view.thinning[axis][0] + index * view.thinning[axis][1]}`)
      .join(", ");
    const where = view.located ? `${placeName(x, y)} (${counted})` : counted;
    const doubt = raised && !layer.causes ? `, flags: ${raised}` : "";
    readout.replaceChildren(`${layer.label}: `, value, doubt, document.createElement("br"), where);
  }

  // ---- The profile

  const profile = figure({
    x_range: range(0, 1.05),
    y_range: range(0, 1),
    tools: [],
    x_axis_label: "power, as a share of the peak",
    y_axis_label: "height (m)",
  });
  const curve = source({ x: [], y: [] }), marks = source({ y: [], y0: [], y1: [], color: [] });
  curve.name = "profile";
  profile.harea({ x1: 0, x2: { field: "x" }, ...fields("y"), fill_color: "#8a949e", fill_alpha: 0.3, source: curve });
  profile.line({ ...fields("x", "y"), line_color: "#1d2630", line_width: 2, source: curve });
  profile.hstrip({ ...fields("y0", "y1"), fill_color: { field: "color" }, fill_alpha: 0.18, line_color: null, source: marks });
  profile.hspan({ field: "y" }, { line_color: { field: "color" }, line_width: 2, source: marks });

  /** Of the pixels that have a profile and pass the test, the nearest to a place. */
  function nearest(x, y, test = () => true) {
    let best = { distance: Infinity };
    for (const set of data.profiles) {
      set.places[0].forEach((own, i) => {
        const distance = Math.hypot((own - x) * view.x_scale, set.places[1][i] - y);
        if (distance < best.distance && test(set, i)) best = { distance, set, i };
      });
    }
    return best;
  }

  /** `hint` says how this pixel relates to the click. */
  function showProfile({ set, i }, hint) {
    const [x, y] = set.places.map((each) => each[i]);
    const of = Object.fromEntries(Object.entries(set.maps).map(([name, values]) => [name, values[i]]));
    const heights = set.heights.map((height) => height + set.shift[i]);
    const power = set.power.slice(i * heights.length, (i + 1) * heights.length), seen = power.some((share) => share > 0);
    // Each row: its label, its map, and the colour and foot of its line.
    const shown = [
      ["Top", "canopy_height", colours.top, of.ground_height],
      ["Mean height", "mean_height", colours.mean, 0],
      ["Ground", "ground_height", colours.ground, 0],
      ["Canopy height", "canopy_height"],
      ["Ground elevation", "ground_elevation"],
      ["Spread", "spread"],
    ].filter(([, name]) => name in of);
    const errorOf = (name) => of[`${name.replace("elevation", "height")}_std`];
    const lines = shown.filter(([, name, colour, foot]) => colour && !Number.isNaN(of[name] + foot));
    const levels = (side) => lines.map(([, name, , foot]) => foot + of[name] + side * (errorOf(name) || 0));
    marker.data = { x: [x], y: [y] };
    curve.data = seen ? { x: power, y: heights } : { x: [], y: [] };
    marks.data = { y: levels(0), y0: levels(-1), y1: levels(1), color: lines.map((line) => line[2]) };
    profile.y_range.setv({ start: Math.min(heights[0], ...levels(-1)), end: Math.max(heights.at(-1), ...levels(1)) });

    const table = byId("profile-values");
    const addRow = (label, text, colour) => {
      const [head, cell, swatch] = ["th", "td", "span"].map((tag) => document.createElement(tag));
      swatch.className = "swatch";
      Object.assign(swatch.style, { background: colour, visibility: colour ? "visible" : "hidden" });
      head.append(swatch, label);
      cell.textContent = text;
      table.insertRow().append(head, cell);
    };
    table.replaceChildren();
    for (const [label, name, colour, foot = 0] of shown) {
      addRow(label, withError(foot + of[name], errorOf(name), 1, "m"), colour);
    }
    for (const [label, name] of [["Flags", "flags"], ["Forest flags", "forest_flags"]]) {
      if (name in of) addRow(label, flagNames(name, of[name]) || "none", isFlagged(name, of[name]) && colours.flagged);
    }
    byId("profile-title").textContent = placeName(x, y);
    const origin = seen ? `${set.method} profile${set.stack && ` from ${set.stack}`}.` : "No profile: the flags say why.";
    byId("profile-note").textContent = `${origin} Bands are one standard error. ${hint}`;
    const at = view.located ? [wrapped(x).toFixed(6), y.toFixed(6)] : [Math.abs(y), x];
    const call = byId("profile-call");
    call.textContent = `tomomet.plot(${JSON.stringify(call.dataset.store)}, "profile", at=(${at.join(", ")}))`;
  }

  function choosePlace(x, y) {
    readOut(x, y);
    const found = nearest(x, y);
    if (!found.set || pixelAt(x, y) < 0) return;
    const same = pixelAt(x, y) === pixelAt(...found.set.places.map((each) => each[found.i]));
    const away = view.metres ? `, ${Math.round(found.distance * view.metres).toLocaleString("en")} m away` : "";
    showProfile(found, same ? "" : `This is the nearest pixel whose profile the page holds${away}.`);
  }

  // ---- Start

  map.on_event("mousemove", ({ x, y }) => readOut(x, y));
  for (const click of ["tap", "doubletap"]) map.on_event(click, ({ x, y }) => choosePlace(x, y));
  for (const size of [map.properties.inner_width, map.properties.inner_height]) {
    size.change.connect(() => zoom(map.x_range.end - map.x_range.start >= right - left ? 0 : 1));
  }
  for (const button of byId("zoom").children) button.onclick = () => zoom(Number(button.value));
  for (const control of [byId("layer"), ...document.getElementsByName("flagged")]) control.onchange = drawLayer;

  const middle = [(left + right) / 2, (bottom + top) / 2];
  const usable = nearest(...middle, ({ maps }, i) => !maps.flags[i] && !maps.forest_flags?.[i]);
  const first = usable.set ? usable : nearest(...middle);
  drawLayer();
  if (first.set) showProfile(first, "Click the map for another place.");
  byId("explorer").hidden = byId("layer-choice").hidden = false;
  byId("still").hidden = true;
  try {
    await Bokeh.Plotting.show(map, byId("map-plot"));
    if (first.set) await Bokeh.Plotting.show(profile, byId("profile-plot"));
  } catch (error) {
    byId("explorer").hidden = byId("layer-choice").hidden = true;
    byId("still").hidden = false;
    throw error;
  }
  zoom(0);
  document.body.dataset.ready = "true";
})();
