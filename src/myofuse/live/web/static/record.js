// Step 2: the plan, the prompts, and the table of repetitions.

import { COLOURS, byId, disc, element, line, note, offer, onSubmit, render, say, surface, table } from "./dom.js";
import { drawHand, hasFingers } from "./hand.js";
import { drawScopes } from "./signals.js";

const USUAL = {
  gestures: { title: "Gestures", names: ["rest", "flexion", "extension", "fist", "open_hand"], hold_s: 3 },
  trace: { title: "Joints", names: ["index", "middle", "ring", "little"], hold_s: 6 },
};

export function recordView(send) {
  const form = byId("plan");
  form.elements.kind.onchange = () => {
    const usual = USUAL[form.elements.kind.value];
    [form.elements.names.value, form.elements.hold_s.value] = [usual.names.join("\n"), usual.hold_s];
    say(byId("names-title"), usual.title);
    byId("range").hidden = usual !== USUAL.trace;
  };
  form.elements.kind.onchange();
  onSubmit(form, (plan) => send("record", { plan: { ...plan, names: plan.names.split("\n").filter((name) => name.trim()) } }));
  onSubmit(byId("earlier"), (choice) => send("open", choice));
  byId("pause").onclick = () => send("stop");
  byId("resume").onclick = () => send("resume");

  return ({ session, sessions, signals }) => {
    const [cue, complete] = [session?.cue, session?.done.flat().every(Boolean)];
    byId("earlier").hidden = !sessions.length;
    offer(byId("earlier").elements.session, sessions.map((name) => [name, name]), session?.name);
    form.querySelector("button").disabled = Boolean(cue);
    byId("pause").hidden = !cue;
    byId("resume").hidden = !session || cue || complete;
    byId("to-fit").hidden = !complete || cue;
    drawPrompt(session, complete);
    byId("takes").hidden = !session;
    if (session) drawTakes(session, send);
    drawScopes(byId("record-scope"), signals.slice(0, 1), 100);
  };
}

function drawPrompt(session, complete) {
  const { cue, plan } = session ?? {};
  const length_s = plan && plan.reaction_s + plan.hold_s;
  const going = cue?.phase === "go" && cue.elapsed_s < length_s;
  let [lead, text, share] = ["Each movement is prompted here, after a countdown.", "Ready", 0];
  if (cue?.phase === "countdown") {
    lead = `Relax. Next, repetition ${cue.repetition} of ${plan.repetitions}:`;
    [text, share] = [`${cue.label} in ${Math.max(1, Math.ceil(-cue.elapsed_s))}`, -cue.elapsed_s / (plan.countdown_s || 1)];
  } else if (going) {
    [lead, text, share] = [plan.kind === "trace" ? "Follow the dot" : "Hold it", cue.label, cue.elapsed_s / length_s];
  } else if (cue) {
    [lead, text] = ["Saving", "Relax"];
  } else if (session) {
    [lead, text] = [session.problem || "Every finished repetition is saved.", complete && !session.problem ? "Done" : "Paused"];
  }
  say(byId("prompt-lead"), lead);
  say(byId("prompt-text"), text);
  byId("prompt-time").value = share;
  byId("prompt").classList.toggle("go", going);
  byId("trace").hidden = !cue?.curve;
  if (cue?.curve) drawTrace(cue, plan, length_s);
}

function drawTrace({ curve, bends, elapsed_s }, { names }, length_s) {
  const { pen, width, height } = surface(byId("trace"));
  const handWidth = hasFingers(names) ? height : 0;
  const place = (share, bend) => [14 + share * (width - handWidth - 28), height - 14 - bend * (height - 28)];
  line(pen, curve.map((bend, index) => place(index / (curve.length - 1), bend)), COLOURS.faint, 4);
  disc(pen, place(Math.min(1, Math.max(0, elapsed_s / length_s)), Math.max(...bends)), 11, COLOURS.green);
  if (handWidth) drawHand(pen, [width - handWidth / 2, height], names, bends);
}

function drawTakes({ name, plan, done, cue, command }, send) {
  render(byId("takes"), [name, done, cue?.label, cue?.repetition], () => {
    const cell = (label) => (isDone, index) => {
      const repetition = index + 1;
      const className = cue?.label === label && cue.repetition === repetition ? "now" : isDone ? "done" : "";
      const onclick = () => send("redo", { label, repetition });
      const text = isDone ? "redo" : "record";
      return element("td", {}, element("button", { className, onclick, disabled: Boolean(cue), ariaLabel: `${text} ${label} ${repetition}` }, text));
    };
    return [
      element("h2", {}, name),
      table(done[0].map((_, index) => `${index + 1}`), plan.labels.map((label, row) => [label, ...done[row].map(cell(label))])),
      command && note(["From a terminal: ", element("code", {}, command)]),
    ];
  });
}
