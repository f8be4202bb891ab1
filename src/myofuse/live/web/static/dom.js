// Building the page. Text only ever becomes text nodes, so no name can be taken for markup.

export const COLOURS = { ink: "#1c2733", faint: "#b9c2cc", line: "#e1e6eb", blue: "#1f6fb2", green: "#12917a", orange: "#e0701a" };
export const token = new URLSearchParams(location.search).get("token");
export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false && child !== ""));
  return made;
}

const shown = new WeakMap();

// Build a part anew only when its data have changed, so that a click or a selection in it survives the frames.
export function render(parent, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(parent) !== key) {
    shown.set(parent, key);
    parent.replaceChildren(...[build()].flat().filter(Boolean));
  }
}

export function say(parent, text) {
  if (parent.textContent !== text) parent.textContent = text;
}

// `choices` are [value, text, whether it is disabled]. The user's own choice is kept until `current`, the value in use elsewhere, changes.
export function offer(select, choices, current = "") {
  if (select.dataset.current !== current) select.dataset.current = select.dataset.chosen = current;
  select.onchange = () => (select.dataset.chosen = select.value);
  render(select, [choices, current], () => choices.map(([value, text, disabled]) => Object.assign(new Option(text, value, false, value === select.dataset.chosen), { disabled })));
}

// The checkpoints that cannot take the device's samples, as choices that say why.
export const refused = (unsuited) => Object.entries(unsuited).map(([name, reason]) => [name, `Not ${name}: ${reason}`, true]);

const SETTLING_MS = 1000;
const touched = new WeakMap();
for (const type of ["input", "pointerdown"]) addEventListener(type, ({ target }) => touched.set(target, performance.now()), true);

// A control shows the server's value, except while its own change is on the way there.
export function reflect(input, value) {
  if (performance.now() - (touched.get(input) ?? -Infinity) < SETTLING_MS) return;
  if (input.type === "checkbox") input.checked = value;
  else if (input.value !== String(value)) input.value = value;
}

export function onSubmit(form, action) {
  form.onsubmit = (event) => {
    event.preventDefault();
    action(Object.fromEntries(new FormData(form)));
  };
}

// A cleared context in CSS pixels, sharp on any screen.
export function surface(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  if (canvas.width !== Math.round(width * ratio) || canvas.height !== Math.round(height * ratio)) {
    [canvas.width, canvas.height] = [Math.round(width * ratio), Math.round(height * ratio)];
  }
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(ratio, ratio);
  pen.lineCap = pen.lineJoin = "round";
  return { pen, width, height };
}

export function line(pen, points, colour, width) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  [pen.strokeStyle, pen.lineWidth] = [colour, width];
  pen.stroke();
}

export function disc(pen, [x, y], radius, colour) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = colour;
  pen.fill();
}

export const percent = (share, digits = 0) => (share === null ? "–" : `${(100 * share).toFixed(digits)} %`);
export const decimal = (value, digits = 2) => (value === null ? "–" : value.toFixed(digits));
export const titleOf = (label) => (label === "rejected" ? "free movement" : label);
export const card = (...children) => element("div", { className: "card" }, ...children);
export const note = (text) => element("p", { className: "note" }, text);
export const tag = (text, warns) => element("span", { className: warns ? "tag warning" : "tag" }, text);
export const notice = (text, tone = "warning") => element("p", { className: `notice ${tone}` }, text);

export function headlines(figures, simulated) {
  const figure = ([title, value, remark]) => card(title, element("b", {}, value), note(simulated ? `${remark}; simulated` : remark));
  return element("div", { className: "headlines" }, figures.filter(Boolean).map(figure));
}

export function table(titles, rows, className = "") {
  const heading = (title, scope) => element("th", { scope, title }, element("div", {}, title));
  const head = element("tr", {}, element("td"), titles.map((title) => heading(title, "col")));
  const body = rows.map(([title, ...cells]) => element("tr", {}, heading(title, "row"), cells));
  return element("div", { className: "scroll" }, element("table", { className }, head, body));
}

export function reportLink(name) {
  const href = `/report?${new URLSearchParams({ name, token })}`;
  return element("a", { className: "button", href, target: "_blank", rel: "noreferrer" }, "Open the report");
}
