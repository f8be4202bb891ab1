// Step 3: fitting or adapting, and the held-out score.

import { byId, decimal, element, headlines, note, notice, offer, onSubmit, percent, render, reportLink, table } from "./dom.js";

export function fitView(send) {
  const form = byId("fitting");
  onSubmit(form, (choice) => send("fit", choice));
  byId("cancel-fit").onclick = () => send("cancel");

  return ({ session, sessions, checkpoints, recipe, fit }) => {
    offer(form.elements.session, sessions.map((name) => [name, name]), session?.name);
    offer(form.elements.checkpoint, [["", `Nothing: train ${recipe ?? "a new decoder"}`], ...checkpoints.map((name) => [name, `Adapt ${name}`])]);
    byId("start-fit").disabled = fit?.state === "running" || !sessions.length;
    byId("cancel-fit").hidden = fit?.state !== "running";
    render(byId("fit-result"), [fit, sessions.length], () => {
      if (!fit) return card(note(sessions.length ? "The score will be shown here." : "There is no recording yet. Make one in step 2."));
      const notes = fit.notes.length > 0 && card(element("h2", {}, "Notes"), fit.notes.map(note));
      if (fit.state === "failed") return [notice(fit.problem), notes];
      if (fit.state === "running") {
        return [card(element("h2", {}, fit.stage), element("progress", fit.share ? { value: fit.share } : {})), notes];
      }
      const onclick = () => {
        send("use", { checkpoint: fit.name });
        location.hash = "use";
      };
      const use = element("button", { className: "main", onclick }, "Use this decoder");
      const [figures, details] = fit.labels ? ofGestures(fit) : ofMotion(fit);
      return [headlines(figures, fit.simulated), card(...details, element("div", { className: "row" }, use, reportLink(fit.name))), notes];
    });
  };
}

const card = (...children) => element("div", { className: "card" }, ...children);

function ofGestures({ accuracy, held_out, labels, shares, confused }) {
  const cell = (row) => (share, column) => {
    const made = element("td", {}, percent(share));
    made.style.background = `rgb(${row === column ? "31 111 178" : "224 112 26"} / ${Math.sqrt(share ?? 0)})`;
    made.style.color = share > 0.5 ? "#fff" : share >= 0.005 ? "" : "#8a96a3";
    return made;
  };
  const mistakes = confused.map(([share, made, taken]) => element("p", {}, `${made} is taken for ${taken} ${percent(share)} of the time.`));
  return [
    [["Held-out accuracy", percent(accuracy, 1), `on ${held_out} recordings that it was not fitted on`]],
    [
      element("h2", {}, "Which gestures are confused"),
      mistakes.length ? mistakes : element("p", {}, "None is taken for another in 1 % of the time or more."),
      note("A row is what was made, and a column what was decoded."),
      table(labels, labels.map((label, row) => [label, ...shares[row].map(cell(row))]), "matrix"),
    ],
  ];
}

function ofMotion({ r, nrmse, held_out, targets }) {
  const row = ([name, own]) => [name, ...[decimal(own.r, 3), decimal(own.rmse), decimal(own.nrmse, 3)].map((text) => element("td", {}, text))];
  return [
    [["Held-out r", decimal(r, 3), `on ${held_out} recordings that it was not fitted on`], ["NRMSE", decimal(nrmse, 3), "of the range in training"]],
    [element("h2", {}, "By target"), table(["r", "RMSE", "NRMSE"], Object.entries(targets).map(row))],
  ];
}
