// Step 3: fitting or adapting, and the held-out score.

import { byId, card, decimal, element, headlines, note, notice, offer, onSubmit, percent, refused, render, reportLink, say, table, titleOf } from "./dom.js";

export function fitView(send) {
  const form = byId("fitting");
  const earlier = byId("fits").elements.fit;
  onSubmit(form, (choice) => send("fit", choice));
  byId("cancel-fit").onclick = () => send("cancel");
  earlier.oninput = () => send("show", { fit: earlier.value });

  return ({ session, sessions, checkpoints, unsuited, recipe, fit, fits, scores }) => {
    const running = fit?.state === "running";
    offer(form.elements.session, sessions.map((name) => [name, name]), session?.name);
    offer(form.elements.checkpoint, [
      ["", `Nothing: train ${recipe ?? "a new decoder"}`],
      ...checkpoints.map((name) => [name, `Adapt ${name}`]),
      ...refused(unsuited),
    ]);
    byId("usual-recipes").hidden = Boolean(recipe);
    byId("start-fit").disabled = running || !sessions.length;
    byId("cancel-fit").hidden = byId("fit-progress").hidden = !running;
    if (running) {
      say(byId("fit-stage"), fit.stage);
      byId("fit-share").value = fit.share;
    }
    // The scores of an earlier fit would pass for those of one that has not given any.
    const shown = fit && fit.state !== "done" ? null : scores;
    byId("fits").hidden = running || !fits.length;
    offer(earlier, [...(shown ? [] : [["", "Choose one", true]]), ...fits.map((name) => [name, name])], shown?.name);
    const notes = fit && (!shown || shown.name === fit.name) ? fit.notes : [];
    render(byId("fit-result"), [fit?.state, notes, shown, sessions.length], () => [
      fit?.state === "failed" && notice(fit.problem),
      fit?.state === "cancelled" && notice("The fit was cancelled, and nothing of it was kept."),
      !fit && !shown && card(note(sessions.length ? "The score will be shown here." : "There is no recording yet. Make one in step 2.")),
      ...(shown ? result(shown, send) : []),
      notes.length > 0 && card(element("h2", {}, "Notes"), notes.map(note)),
    ]);
  };
}

function result({ name, recording, recipe, parent, before, scored, cautions, scores, simulated, has_report }, send) {
  const onclick = () => {
    send("use", { checkpoint: name });
    location.hash = "use";
  };
  const actions = element("div", { className: "row" }, element("button", { className: "main", onclick }, "Use this decoder"), has_report && reportLink(name));
  const origin = [parent ? `Adapted from ${parent}` : recipe && `The recipe ${recipe}`, recording && `on the recording ${recording}`];
  const [figures, details] = !scores ? [[], []] : (scores.shares ? ofGestures : ofMotion)(scores, scored, before ?? null);
  return [
    card(element("h2", {}, name), note(origin.filter(Boolean).join(", ")), actions),
    ...cautions.map((text) => notice(text)),
    scores && headlines(figures, simulated),
    scores && card(...details),
  ];
}

function ofGestures({ headline, untaught_commands, commands, answers, shares, confused }, scored, before) {
  const cell = (made) => (share, column) => {
    const drawn = element("td", {}, percent(share));
    drawn.style.background = `rgb(${made === answers[column] ? "31 111 178" : "224 112 26"} / ${Math.sqrt(share)})`;
    drawn.style.color = share > 0.5 ? "#fff" : share >= 0.005 ? "" : "#8a96a3";
    return drawn;
  };
  const mistake = ([share, made, taken]) => element("p", {}, `${made} is ${taken === "rejected" ? taken : `taken for ${taken}`} ${percent(share)} of the time.`);
  return [
    [
      ["Accuracy", percent(headline, 1), `the mean over the gestures, ${scored}`],
      before !== null && ["Before adapting", percent(before, 1), "on the same data, without following"],
      commands && ["Held", percent(commands.held), `of ${commands.cues} cued gestures, with ${decimal(commands.wrong_per_cue)} wrong commands a cue`],
      commands && ["Delay", `${decimal(commands.onset_delay_s)} s`, "from the cue to the command, your reaction included"],
      untaught_commands !== null && ["Unwanted commands", percent(untaught_commands), "of the time in free movement; less is better"],
    ],
    [
      element("h2", {}, "Which gestures are confused"),
      confused.length ? confused.map(mistake) : element("p", {}, "Hardly any is taken for another."),
      note("A row is what was made, and a column what was decoded."),
      table(answers, shares.map(([made, row]) => [titleOf(made), ...row.map(cell(made))]), "matrix"),
    ],
  ];
}

function ofMotion({ headline, nrmse, targets }, scored, before) {
  const row = ([name, own]) => [name, ...[decimal(own.r, 3), decimal(own.rmse), decimal(own.nrmse, 3)].map((text) => element("td", {}, text))];
  return [
    [
      ["Correlation, r", decimal(headline, 3), scored],
      before !== null && ["Before adapting", decimal(before, 3), "r on the same data"],
      ["NRMSE", decimal(nrmse, 3), "the error, as a share of the range in training"],
    ],
    [element("h2", {}, "By target"), note("RMSE is in the unit of the target."), table(["r", "RMSE", "NRMSE"], Object.entries(targets).map(row))],
  ];
}
