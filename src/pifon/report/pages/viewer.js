// Three linked views and their controls. picture.js paints them.

const PLANES = [
  { title: "Axial", normal: 2, across: 0, up: 1 },
  { title: "Coronal", normal: 1, across: 0, up: 2 },
  { title: "Sagittal", normal: 0, across: 1, up: 2 },
];
const PIXELS = 720; // along the longer side of a view
const NOTCH = 50; // pixels of scrolling for each slice. A mouse wheel gives more in one event
const byId = (id) => document.getElementById(id);
const times = (matrix, voxel) => matrix.map((row) => voxel.reduce((sum, i, n) => sum + i * row[n], row[3]));
const whole = (value) => String(Math.round(value) || 0).replace("-", "−");
const nameOf = (key) => document.querySelector(`[data-name="${key}"]`)?.textContent;

async function unpack(layer) {
  const bytes = Uint8Array.from(atob(layer.values), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const Numbers = layer.window ? Float32Array : Int32Array;
  layer.values = new Numbers(await new Response(stream).arrayBuffer());
  layer.firstWindow = [...(layer.window ?? [])];
}

class Viewer {
  constructor(data) {
    Object.assign(this, data);
    this.cursor = [...data.start];
    this.chosen = null; // tells whether a voxel lies in the region or departure that was clicked
    const thick = PLANES.filter(({ across, up }) => this.shape[across] > 1 && this.shape[up] > 1);
    this.views = thick.map((plane) => this.addView(plane));
    this.addControls();
    this.choose(this.layers[0]);
  }

  indexOf([x, y, z]) {
    return (x * this.shape[1] + y) * this.shape[2] + z;
  }

  numberAt(name, voxel) {
    return this.numbered[name]?.values[this.indexOf(voxel)] ?? 0;
  }

  addControls() {
    for (const layer of this.layers) {
      layer.button = byId("layers").appendChild(document.createElement("button"));
      layer.button.textContent = layer.title;
      layer.button.onclick = () => this.choose(layer);
    }
    for (const { title } of this.backgrounds) byId("background").add(new Option(title));
    byId("overlay").hidden = !this.backgrounds.length;
    byId("background").onchange = byId("opacity").oninput = byId("outlines").onchange = () => this.draw();
    ["low", "high"].forEach((id, end) => {
      byId(id).oninput = ({ target }) => {
        if (Number.isFinite(target.valueAsNumber)) this.layer.window[end] = target.valueAsNumber;
        this.draw();
      };
    });
    byId("reset").onclick = () => {
      this.layer.window = [...this.layer.firstWindow];
      this.choose(this.layer);
    };
    byId("save").onclick = () =>
      largePicture(this).toBlob((blob) => {
        const link = { href: URL.createObjectURL(blob), download: `${this.layer.name}.png` };
        Object.assign(document.createElement("a"), link).click();
      });
    for (const link of document.querySelectorAll("a.go")) {
      link.closest("tr").onclick = (event) => {
        event.preventDefault();
        this.goTo(link.dataset);
      };
    }
  }

  // `outline` is a region's number, or a departure's diameter such as "12 mm".
  goTo({ voxel, outline }) {
    const centre = voxel.split(",").map((index, axis) => Math.round((index - this.corner[axis]) / this.stride));
    const distance = (other) => Math.hypot(...other.map((i, n) => (i - centre[n]) * this.spacing[n]));
    const region = this.regions[outline];
    this.chosen = region
      ? (other) => region.numbers.includes(this.numberAt(region.image, other))
      : (other) => 2000 * this.stride * distance(other) <= parseFloat(outline);
    byId("outlines").checked = true;
    this.moveTo(centre);
    byId("readout").scrollIntoView();
  }

  outlines() {
    if (!byId("outlines").checked) return [];
    const all = { kindAt: (voxel) => this.numberAt("regions", voxel), colour: "#fff", weight: 1.5 };
    const chosen = { kindAt: (voxel) => Number(this.chosen(voxel)), colour: "#39ff14", weight: 4 };
    return [this.numbered.regions && all, this.chosen && chosen].filter(Boolean);
  }

  addView(plane) {
    const { title, normal, across, up } = plane;
    const figure = byId("view").content.firstElementChild.cloneNode(true);
    const [canvas, slider] = [figure.querySelector("canvas"), figure.querySelector("input")];
    const [width, height] = [across, up].map((axis) => this.shape[axis] * this.spacing[axis]);
    [canvas.width, canvas.height] = [width, height].map((side) => (PIXELS * side) / Math.max(width, height));
    figure.style.flexGrow = 1000 * width;
    figure.querySelector("figcaption b").textContent = canvas.ariaLabel = title;
    const ends = this.ends.length ? [...this.ends[across]] : ["−", "+"].map((sign) => sign + "xyz"[across]);
    figure.querySelectorAll(".end").forEach((mark, end) => (mark.textContent = ends[end]));
    slider.ariaLabel = `${title} slice`;
    slider.max = this.shape[normal] - 1;
    slider.hidden = this.shape[normal] === 1;

    const under = (event) => {
      const box = canvas.getBoundingClientRect();
      const voxel = [...this.cursor];
      voxel[across] = Math.floor(((event.clientX - box.left) / box.width) * this.shape[across]);
      voxel[up] = Math.floor(((box.bottom - event.clientY) / box.height) * this.shape[up]);
      return this.clamped(voxel);
    };
    slider.oninput = () => this.moveTo(this.cursor.with(normal, slider.valueAsNumber));
    canvas.onpointerdown = canvas.onpointermove = (event) =>
      event.buttons ? this.moveTo(under(event)) : this.read(under(event));
    canvas.onpointerleave = () => this.read(this.cursor);
    let scrolled = 0;
    canvas.onwheel = (event) => {
      if (slider.hidden) return;
      event.preventDefault();
      scrolled += event.deltaMode ? NOTCH * event.deltaY : event.deltaY;
      if (Math.abs(scrolled) < NOTCH) return;
      this.moveTo(this.cursor.with(normal, this.cursor[normal] - Math.sign(scrolled)));
      this.read(under(event));
      scrolled = 0;
    };
    byId("views").append(figure);
    return { ...plane, canvas, slider, width, height, ends, caption: figure.querySelector("figcaption span") };
  }

  clamped(voxel) {
    return voxel.map((index, axis) => Math.min(this.shape[axis] - 1, Math.max(0, index)));
  }

  moveTo(voxel) {
    this.cursor = this.clamped(voxel);
    this.draw();
  }

  choose(layer) {
    this.layer = layer;
    for (const each of this.layers) each.button.ariaPressed = each === layer;
    // The arrow keys move an end by a round step, of which the first window has 30 to 300.
    const [low, high] = layer.firstWindow;
    byId("low").step = byId("high").step = `1e${Math.floor(Math.log10((high - low || 1) / 30))}`;
    [byId("low").value, byId("high").value] = layer.window;
    byId("unit").textContent = layer.unit;
    paintScale(byId("scale"), layer);
    this.draw();
  }

  colourAt(voxel) {
    const { background, opacity } = this.underlay;
    const index = this.indexOf(voxel);
    const value = this.layer.values[index];
    const under = background ? colourOf(background, background.values[index] || 0) : [0, 0, 0];
    if (Number.isNaN(value)) return under;
    return colourOf(this.layer, value).map((colour, n) => opacity * colour + (1 - opacity) * under[n]);
  }

  draw() {
    const background = this.backgrounds[byId("background").selectedIndex];
    this.underlay = { background, opacity: background ? byId("opacity").valueAsNumber : 1 };
    const place = times(this.toMillimetres, this.cursor);
    for (const view of this.views) {
      const { normal, across, up, canvas } = view;
      paintPlane(canvas, this, view);
      view.slider.value = this.cursor[normal];
      view.caption.textContent = `${"xyz"[normal]} = ${whole(place[normal])} mm`;
      const crosshair = canvas.parentElement.style;
      crosshair.setProperty("--x", `${(100 * (this.cursor[across] + 0.5)) / this.shape[across]}%`);
      crosshair.setProperty("--y", `${(100 * (this.cursor[up] + 0.5)) / this.shape[up]}%`);
    }
    this.read(this.cursor);
  }

  read(voxel) {
    const { title, unit, values, spread } = this.layer;
    const index = this.indexOf(voxel);
    const sds = this.layers.find(({ name }) => name === spread);
    const uncertainty = sds ? ` ± ${digits(sds.values[index], 2)}` : "";
    byId("value").textContent = Number.isNaN(values[index])
      ? `${title}: no value`
      : `${title} = ${digits(values[index], 3)}${uncertainty} ${unit}`;
    byId("place").textContent = `at ${times(this.toMillimetres, voxel).map(whole).join(", ")} mm,`;
    byId("voxel").textContent = `at voxel [${times(this.toStored, voxel).join(", ")}]`;
    const keys = Object.entries(this.regions)
      .filter(([, { image, numbers }]) => numbers.includes(this.numberAt(image, voxel)))
      .map(([number]) => `region-${number}`);
    const label = this.numberAt("labels", voxel);
    const names = [...keys, ...(label ? [`tissue-${label}`] : [])].map(nameOf).filter(Boolean);
    byId("inside").textContent = names.length ? `in ${names.join("; ")}` : "";
  }
}

(async () => {
  const data = JSON.parse(byId("volumes").textContent);
  await Promise.all([...data.layers, ...data.backgrounds, ...Object.values(data.numbered)].map(unpack));
  new Viewer(data);
  byId("viewer").hidden = false;
})();
