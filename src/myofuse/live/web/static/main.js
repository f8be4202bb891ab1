// The socket, the steps, and what all of them show. Each frame holds the server's whole state.

import { byId, notice, render, say, tag, token } from "./dom.js";
import { fitView } from "./fit.js";
import { recordView, stopPrompting } from "./record.js";
import { signalsView } from "./signals.js";
import { testView } from "./test.js";
import { useView } from "./use.js";

const [RETRY_MS, SILENCE_MS] = [1000, 3000];
const FROZEN = "myofuse live does not answer. Look at its terminal.";
let socket, silence;
let refusal = "";

function send(request, details = {}) {
  if (request !== "frame") refusal = "";
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ do: request, ...details }));
}

const views = { signals: signalsView(), record: recordView(send), fit: fitView(send), use: useView(send), test: testView(send) };
const step = () => (Object.hasOwn(views, location.hash.slice(1)) ? location.hash.slice(1) : "signals");

function showStep() {
  for (const name of Object.keys(views)) {
    byId(`${name}-view`).hidden = name !== step();
    document.querySelector(`nav a[href="#${name}"]`).ariaCurrent = name === step() ? "page" : null;
  }
}

// Without the server, nothing else on the page is known to be true, least of all a prompt.
function showLost(cause) {
  byId("lost").hidden = !cause;
  document.querySelector("main").hidden = Boolean(cause);
  if (!cause) return;
  stopPrompting();
  say(byId("lost-cause"), cause);
  render(byId("sources"), null, () => tag("not connected", true));
}

function draw(frame) {
  showLost(frame.is_frozen && FROZEN);
  if (frame.is_frozen) return;
  const { sources, simulated, decoder } = frame;
  render(byId("sources"), [sources, simulated], () => [
    simulated && tag("simulated data", true),
    ...sources.map(({ name, state }) => tag(`${name.replace(/:.*[\\/](?=.)/, ":")}: ${state}`, state !== "live")),
  ]);
  const unadapted = decoder?.is_only_pretrained && `${decoder.name} is only pretrained, so its output does not fit you yet. Record in step 2, and then fit a new decoder in step 3, or adapt this one.`;
  const warnings = [refusal, ...frame.problems, unadapted].filter(Boolean).map((text) => ["warning", text]);
  const latestNews = frame.notices.findLast(([tone]) => tone === "info");
  const notices = [...warnings, ...frame.notices.filter((each) => each[0] !== "info" || each === latestNews)];
  render(byId("notices"), notices, () => notices.map(([tone, text]) => notice(text, tone)));
  views[step()](frame);
}

function ask() {
  send("frame", { view: step() });
  silence = setTimeout(showLost, SILENCE_MS, FROZEN);
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/socket?${new URLSearchParams({ token })}`);
  socket.onopen = ask;
  socket.onmessage = ({ data, target }) => {
    const { frame, view, error } = JSON.parse(data);
    refusal = error ?? refusal;
    if (!frame) return;
    clearTimeout(silence);
    // A hidden tab gets no animation frames, and so asks for nothing.
    requestAnimationFrame(() => {
      if (target.readyState !== WebSocket.OPEN) return;
      ask();
      if (view === step()) draw(frame);
    });
  };
  socket.onclose = () => {
    clearTimeout(silence);
    showLost("myofuse live has ended. If it was started again, open the new address that it printed.");
    setTimeout(connect, RETRY_MS);
  };
}

// Prompts and targets must not go on where nobody sees them.
document.addEventListener("visibilitychange", () => document.hidden && send("hide"));
// A page that is being left counts as hidden too, which would be given as the reason.
addEventListener("pagehide", () => socket.close());
addEventListener("hashchange", () => {
  refusal = "";
  showStep();
});
// The second click of a double click would do a thing twice, or undo it.
addEventListener("click", (event) => {
  if (event.detail < 2 || !event.target.closest("button")) return;
  event.preventDefault();
  event.stopPropagation();
}, true);
showStep();
connect();
