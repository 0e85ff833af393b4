// The report's structure and landscape. `data` comes from output/explorer.py.
"use strict";
const element = id => document.getElementById(id);

function unpack(text, Kind = Float32Array) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

// Plotly reads its labels as HTML, and chain names are the user's text.
const plain = text => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const K = data.eigenvectors, residues = data.residues, count = data.names.length;
const preview = unpack(data.preview), shownValues = unpack(data.values);
// The main motions, and then the sites
const paths = [...data.paths, ...data.sites.map(site => site.path)].map(path => unpack(path));
const chosenSite = () => data.sites[element("motion").value - data.paths.length];

function traceOf(values) {
  const trace = new Float32Array(3 * count);
  for (let k = 0; k < K; k++) for (let i = 0; i < trace.length; i++) trace[i] += values[k] * preview[k * trace.length + i];
  return trace;
}

// The cartoon: a tube through the trace, which widens to a ribbon in helices and strands.
const STEPS = count < 1500 ? 4 : count < 4000 ? 2 : 1, SIDES = count < 4000 ? 6 : 4;
const linked = (a, b) => b >= 0 && b < count && residues.segment[a] === residues.segment[b];
const rings = [], faces = [[], [], []];
for (let r = 0; r < count; r++) {
  for (let step = 0; step < (linked(r, r + 1) ? STEPS : 1); step++) {
    const first = SIDES * rings.length;
    rings.push({from: r, t: step / STEPS, residue: step / STEPS < 0.5 ? r : r + 1});
    for (let side = 0; side < SIDES && linked(r, r + 1); side++) {
      const a = first + side, b = first + (side + 1) % SIDES;
      faces[0].push(a, b), faces[1].push(b, b + SIDES), faces[2].push(a + SIDES, a + SIDES);
    }
  }
}
const perVertex = values => rings.flatMap(ring => Array(SIDES).fill(values[ring.residue]));
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const scaled = (a, factor) => [a[0] * factor, a[1] * factor, a[2] * factor];
const unit = a => scaled(a, 1 / (Math.sqrt(dot(a, a)) || 1));

function cartoonOf(trace, holds) {
  const near = (r, step) => linked(r, r + step) ? r + step : r;
  const apart = (a, b) => [0, 1, 2].map(axis => trace[3 * a + axis] - trace[3 * b + axis]);
  const tangents = [], across = [];
  for (let r = 0; r < count; r++) {
    const [before, after] = [near(r, -1), near(r, 1)], bend = cross(apart(r, before), apart(after, r));
    const side = dot(bend, bend) > 1e-3 ? unit(bend) : r ? across[r - 1] : [0.6, 0.48, 0.64];
    tangents.push(scaled(apart(after, before), 0.5));
    across.push(r && dot(side, across[r - 1]) < 0 ? scaled(side, -1) : side);  // or a strand would twist at each residue
  }
  const vertices = [0, 1, 2].map(() => new Float32Array(SIDES * rings.length));
  rings.forEach(({from, t, residue}, ring) => {
    const to = near(from, 1), mix = table => [0, 1, 2].map(axis => (1 - t) * table[from][axis] + t * table[to][axis]);
    const flat = unit(cross(mix(tangents), mix(across))), wide = unit(cross(flat, mix(tangents)));
    const part = residues.part[residue], absent = part < 0 || (part > 0 && holds && !holds[part - 1]);
    const depth = absent ? 0.1 : 0.4, width = absent ? 0.1 : 0.4 + (1 - t) * residues.ordered[from] + t * residues.ordered[to];
    for (let axis = 0; axis < 3; axis++) {
      const [a, b] = [trace[3 * from + axis], trace[3 * to + axis]];
      const centre = a + (b - a) * t * t * (3 - 2 * t) + t * (1 - t) * ((1 - t) * tangents[from][axis] - t * tangents[to][axis]);
      for (let side = 0; side < SIDES; side++) {
        const angle = 2 * Math.PI * side / SIDES;
        vertices[axis][SIDES * ring + side] = centre + width * Math.cos(angle) * wide[axis] + depth * Math.sin(angle) * flat[axis];
      }
    }
  });
  return vertices;
}

const PALETTE = ["#1f6fb2", "#d9730d", "#2e9e5b", "#c8364a", "#8e6bbf", "#8c564b", "#e377c2", "#b5a81f"];
const motionTable = perVertex(residues.motion);
const colourings = {
  motion: {intensity: motionTable, colorscale: "Viridis", cmin: 0, cmax: residues.motion.reduce((a, b) => Math.max(a, b), 0.5),
    colorbar: {title: {text: "Motion, Å"}, orientation: "h", len: 0.5, thickness: 10, y: 0.02, yanchor: "bottom"}},
  chain: {vertexcolor: perVertex(residues.chain.map(chain => PALETTE[chain % PALETTE.length]))},
  body: {vertexcolor: perVertex(residues.body.map(body => body ? PALETTE[(body - 1) % PALETTE.length] : "#bbbbbb"))},
};
const siteColours = sites => {
  const colours = Array(count).fill("#cccccc");
  for (const site of sites) for (const r of site.residues) colours[r] = PALETTE[data.sites.indexOf(site) % PALETTE.length];
  return {vertexcolor: perVertex(colours)};
};
const bySite = new Map([[undefined, siteColours(data.sites)]]);  // filled as sites are chosen
const labels = perVertex(data.names.map((name, r) => `${plain(name)}<br>moves ${residues.motion[r]} Å`));
const frameOf = (path, frame) => path.subarray(K * frame, K * (frame + 1));
const outline = data.unmodelled.map(each => [...each]);
for (const path of paths) for (const share of [0, 0.25, 0.5, 0.75, 1]) {
  traceOf(frameOf(path, Math.round(share * (path.length / K - 1)))).forEach((x, i) => outline[i % 3].push(x));
}
const middle = outline.map(each => (each.reduce((a, b) => Math.min(a, b)) + each.reduce((a, b) => Math.max(a, b))) / 2);
const reach = 3 + outline[0].reduce((most, _, i) => Math.max(most, Math.hypot(...middle.map((x, axis) => outline[axis][i] - x))), 0);
const [xaxis, yaxis, zaxis] = middle.map(x => ({visible: false, showspikes: false, range: [x - reach, x + reach]}));
const named = ([x, y, z]) => ({x, y, z}), camera = {up: named(data.screen[1]), eye: named(scaled(data.screen[2], 1.3))};
const sceneLayout = {uirevision: "keep", showlegend: false, margin: {l: 0, r: 0, t: 0, b: 0},
  scene: {xaxis, yaxis, zaxis, aspectmode: "cube", dragmode: "orbit", camera}};
let current = null;

function chainLabels(trace) {
  return data.chains.map((name, chain) => {
    const first = 3 * residues.chain.indexOf(chain), place = named(trace.subarray(first, first + 3));
    return {...place, text: plain(name), showarrow: false, font: {size: 16}, bgcolor: "rgba(255, 255, 255, 0.7)"};
  });
}

function draw(values, caption, holds) {
  current = [values, caption, holds];
  const trace = traceOf(values), [x, y, z] = cartoonOf(trace, holds), [ux, uy, uz] = data.unmodelled;
  const colouring = element("colouring").value, lighting = {ambient: 0.55, diffuse: 0.7, specular: 0.1};
  const cartoon = {type: "mesh3d", x, y, z, i: faces[0], j: faces[1], k: faces[2], text: labels, hoverinfo: "text", lighting};
  const marker = {size: 2, color: "#d9730d", opacity: 0.25};
  const lacking = {type: "scatter3d", mode: "markers", hoverinfo: "skip", x: ux, y: uy, z: uz, marker};
  // A mesh that is reused keeps the tint of its last colour scale, so each colouring has its own.
  if (!bySite.has(chosenSite())) bySite.set(chosenSite(), siteColours([chosenSite()]));
  const traces = [{...cartoon, ...(colourings[colouring] || bySite.get(chosenSite())), uid: colouring}, lacking];
  sceneLayout.scene.annotations = colouring === "chain" ? chainLabels(trace) : [];
  Plotly.react("view", traces, sceneLayout, {displayModeBar: false, responsive: true});
  element("caption").textContent = caption;
}

const slider = element("frame");
let timer = null, direction = 1, dragging = false;

function showFrame() {
  const path = paths[element("motion").value], last = path.length / K - 1;
  slider.max = last;
  const frame = Number(slider.value), name = element("motion").selectedOptions[0].text, part = chosenSite()?.part;
  if (part) {
    const holds = data.holds[0].map((_, number) => number + 1 !== part || frame < last / 2);
    return draw(frameOf(path, frame), `${name} is ${holds[part - 1] ? "held" : "absent"}`, holds);
  }
  draw(frameOf(path, frame), last ? `${name}, frame ${frame + 1}` : name);
}

function advance() {
  if (!dragging) {  // a redraw would interrupt the rotation
    const next = Number(slider.value) + direction;
    if (next < 0 || next > Number(slider.max)) direction = -direction;
    slider.value = Number(slider.value) + direction;
    showFrame();
  }
  timer = setTimeout(advance, 80);
}

function play(on) {
  clearTimeout(timer);
  timer = on ? setTimeout(advance, 0) : null;
  element("play").textContent = on ? "Pause" : "Play";
}

const isStill = paths[0].length === K;
data.paths.forEach((_, number) => element("motion").add(new Option(isStill ? "The mean structure" : `Motion ${number + 1}`, number)));
const siteRows = [...document.querySelectorAll("#sites tr")].slice(1);
siteRows.forEach((row, number) => {
  element("motion").add(new Option(`Site ${number + 1}`, data.paths.length + number));
  row.tabIndex = 0;
  row.addEventListener("keydown", event => event.key === "Enter" && row.click());
  row.addEventListener("click", () => {
    siteRows.forEach(each => each.classList.toggle("chosen", each === row));
    element("motion").value = data.paths.length + number;
    element("colouring").value = "site";
    element("explorer").scrollIntoView({block: "nearest"});
    showFrame();
    play(true);
  });
});
element("player").hidden = isStill && !siteRows.length;
if (isStill) element("colouring").value = siteRows.length ? "site" : "chain";
element("view").addEventListener("pointerdown", () => dragging = true);
window.addEventListener("pointerup", () => dragging = false);
element("play").addEventListener("click", () => play(!timer));
element("motion").addEventListener("change", showFrame);
element("colouring").addEventListener("change", () => draw(...current));
slider.addEventListener("input", showFrame);
showFrame();

// The landscape. With a single axis, the particles are spread out upwards so that they can be told apart.
const NOWHERE = 65535;
const axes = data.axes.map(axis => ({...axis, codes: unpack(axis.codes, Uint16Array)}));
if (axes.length === 1) {
  axes.push({name: "(spread out at random)", low: 0, step: 1 / NOWHERE, codes: axes[0].codes.map((_, row) => row * 40503 % NOWHERE)});
}
const chosenAxes = () => ["across", "up"].map(id => axes[element(id).value]);
const placeOf = (axis, row) => axis.low + axis.step * axis.codes[row];
let selection = [];

function rowsWithin({x: xs, y: ys}) {
  const [across, up] = chosenAxes(), rows = [], BANDS = 256, low = Math.min(...ys), height = (Math.max(...ys) - low) / BANDS;
  const edges = Array.from({length: BANDS + 1}, () => []);  // those that cross each band, so that a million rows are quick
  for (let a = 0, b = xs.length - 1; a < xs.length; b = a++) {
    const [first, last] = [Math.min(ys[a], ys[b]), Math.max(ys[a], ys[b])].map(y => Math.floor((y - low) / height));
    for (let band = first; band <= last; band++) edges[band].push([a, b]);
  }
  for (let row = 0; row < across.codes.length; row++) {
    const x = placeOf(across, row), y = placeOf(up, row);
    let inside = false;
    for (const [a, b] of across.codes[row] !== NOWHERE && edges[Math.floor((y - low) / height)] || []) {
      if ((ys[a] > y) !== (ys[b] > y) && x < xs[a] + (y - ys[a]) * (xs[b] - xs[a]) / (ys[b] - ys[a])) inside = !inside;
    }
    if (inside) rows.push(row);
  }
  return rows;
}

function select(rows) {
  selection = rows;
  element("save").disabled = !rows.length;
  element("selected").textContent = rows.length ? `${rows.length.toLocaleString("en")} particles` : "Nothing is selected";
}

function drawLandscape() {
  const [across, up] = chosenAxes(), [x, y] = [across, up].map(axis => data.shown.map(row => placeOf(axis, row)));
  const dots = {type: "scatter", mode: "markers", x, y, hoverinfo: "none", marker: {size: 4, color: "#1f6fb2", opacity: 0.35}};
  const mark = {type: "scatter", mode: "markers", x: [], y: [], hoverinfo: "skip", marker: {size: 13, color: "#d9730d"},
    unselected: {marker: {opacity: 1}}};
  const [xaxis, yaxis] = [across, up].map(axis => ({title: {text: axis.name}, zeroline: false}));
  const layout = {xaxis, yaxis, dragmode: "lasso", hovermode: "closest", hoverdistance: -1, showlegend: false,
    margin: {l: 55, r: 10, t: 10, b: 45}};
  select([]);
  return Plotly.react("landscape", [dots, mark], layout, {displayModeBar: false, responsive: true});
}

element("places").hidden = !axes.length;
if (axes.length) {
  ["across", "up"].forEach((id, first) => {
    axes.forEach((axis, number) => element(id).add(new Option(axis.name, number, false, number === first)));
    element(id).addEventListener("change", drawLandscape);
  });
  drawLandscape().then(plot => {
    plot.on("plotly_click", ({points: [{pointIndex, x, y}]}) => {
      play(false);
      draw(frameOf(shownValues, pointIndex), `The particle in row ${data.shown[pointIndex]}, counting from 0`, data.holds[pointIndex]);
      Plotly.restyle(plot, {x: [[x]], y: [[y]]}, 1);
    });
    plot.on("plotly_selected", event => event?.lassoPoints && select(rowsWithin(event.lassoPoints)));
    plot.on("plotly_deselect", () => select([]));
  });
  element("save").addEventListener("click", () => {
    const href = URL.createObjectURL(new Blob([data.heading, "\n", selection.join("\n"), "\n"], {type: "text/plain"}));
    Object.assign(document.createElement("a"), {href, download: "selection.txt"}).click();
  });
}
window.dispatchEvent(new Event("resize"));  // the structure was drawn before the landscape took its room
