// The socket, the steps, and what all of them show. Each frame holds the server's whole state.

import { byId, notice, render, tag, token } from "./dom.js";
import { fitView } from "./fit.js";
import { recordView } from "./record.js";
import { signalsView } from "./signals.js";
import { testView } from "./test.js";
import { useView } from "./use.js";

const RETRY_MS = 1000;
let socket;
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

function showNotices(notices) {
  render(byId("notices"), notices, () => notices.map(([tone, text]) => notice(text, tone)));
}

function draw(frame) {
  const { sources, simulated } = frame;
  render(byId("sources"), [sources, simulated], () => [
    simulated && tag("simulated data", true),
    ...sources.map(({ name, state }) => tag(`${name.replace(/:.*[\\/](?=.)/, ":")}: ${state}`, state !== "live")),
  ]);
  const causes = sources.filter(({ cause }) => cause).map(({ name, cause }) => `${name}: ${cause}`);
  const warnings = [refusal, frame.mismatch, ...causes].filter(Boolean);
  showNotices([...warnings.map((text) => ["warning", text]), ...frame.notices.filter(([, text]) => !warnings.includes(text))]);
  views[step()](frame);
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/socket?${new URLSearchParams({ token })}`);
  const ask = () => send("frame", { view: step() });
  socket.onopen = ask;
  socket.onmessage = ({ data }) => {
    const { frame, error } = JSON.parse(data);
    refusal = error ?? refusal;
    // A hidden tab gets no animation frames, and so asks for nothing.
    if (frame) {
      requestAnimationFrame(() => {
        ask();
        draw(frame);
      });
    }
  };
  socket.onclose = () => {
    render(byId("sources"), null, () => tag("not connected", true));
    showNotices([["warning", "myofuse live does not answer. If it was started again, open the new address that it printed."]]);
    setTimeout(connect, RETRY_MS);
  };
}

// Prompts and targets must not go on where nobody sees them.
const leave = (address) => /#(record|test)$/.test(address) && send("stop");
document.addEventListener("visibilitychange", () => document.hidden && leave(location.href));
addEventListener("hashchange", ({ oldURL }) => {
  leave(oldURL);
  refusal = "";
  showStep();
});
showStep();
connect();
