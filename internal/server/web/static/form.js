// This module runs the form that previews, admits and edits sessions.

import { call, sessionPath } from "./api.js";
import { byId, html, onAction, show } from "./dom.js";
import { field, fill, readChange, readRequest } from "./fields.js";
import { withNames } from "./names.js";
import { rate, time } from "./units.js";

const form = byId("request");
// edited is the session that the form was filled from. It is undefined while the form is for a new session.
let edited;

const headlines = {
  host: "a host cannot be placed", unreachable: "a receiver cannot be reached", unenforceable: "the network cannot enforce it",
  capacity: "there is no room", delay: "the delay bound is too tight", skew: "the skew bound is too tight",
};

export function tell(tone, headline, ...details) {
  show(byId("verdict"), html("div", { class: `callout ${tone}` }, html("strong", {}, headline), details));
  byId("verdict").scrollIntoView({ block: "nearest" });
}

// edit fills the form from a session. With no session, it returns the form to new sessions.
export function edit(session) {
  edited = session;
  fill(session);
  show(byId("verdict"));
  show(byId("form-title"), session ? `Edit ${session.name}` : "New session");
  show(byId("admit"), session ? "Save" : "Admit");
  byId("form-panel").classList.toggle("editing", Boolean(session));
  byId("cancel").hidden = !session;
  byId("preview").hidden = Boolean(session);
  // Enter presses the first submit button, even a hidden one.
  byId("preview").type = session ? "button" : "submit";
  if (session) field("receivers").focus();
}

// stopEditing closes the form of the named session, if that is being edited.
export function stopEditing(name) {
  if (!edited || edited.name !== name) return;
  edit();
  (document.querySelector("[data-edit]") ?? field("name")).focus();
}

const promise = (session) => html("p", {}, `Delay at most ${time(session.delay_us)}, and skew at most ${time(session.skew_us)}.`);

// startForm adds the form's event handlers. It calls onPlan with each previewed session, and with no
// argument when the preview is out of date. It calls onSaved with each admitted or changed session.
export function startForm({ onPlan, onSaved }) {
  async function preview() {
    tell("plain", "Planning…");
    const session = await call("POST", "v1/sessions?dry_run=true", await readRequest());
    tell("good", "It would fit; nothing is booked yet", promise(session));
    onPlan(session);
  }

  async function admit() {
    tell("plain", "Admitting…");
    const session = await call("POST", "v1/sessions", await readRequest());
    tell("good", `Admitted ${session.name}`, promise(session));
    onSaved(session);
  }

  async function save(old) {
    const change = await readChange(old);
    if (!Object.keys(change).length) return tell("plain", "Nothing was changed");
    tell("plain", "Saving…");
    const session = await call("PATCH", sessionPath(old.name), change);
    onSaved(session);
    stopEditing(old.name);
    tell("good", `Changed ${session.name}`, promise(session));
  }

  let busy = false;
  form.addEventListener("input", ({ target }) => {
    target.removeAttribute("aria-invalid");
    show(byId("verdict"));
    onPlan();
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    try {
      if (edited) await save(edited);
      else await (event.submitter === byId("admit") ? admit() : preview());
    } catch (error) {
      onPlan();
      if (error.body?.status === "refused") explain(error.body);
      else tell("bad", "That did not work", html("p", {}, error.message));
    } finally {
      busy = false;
    }
  });
  form.addEventListener("keydown", ({ key }) => key === "Escape" && stopEditing(edited?.name));
  byId("cancel").addEventListener("click", () => stopEditing(edited?.name));
  onAction("try", (values) => {
    for (const [name, value] of Object.entries(JSON.parse(values))) field(name).value = value;
    byId("admit").focus();
    // A change has no preview, so it waits for Save.
    if (edited) tell("plain", "Press Save to apply these values");
    else form.requestSubmit(byId("preview"));
  });
}

// explain shows a refusal, with buttons that retry with the suggested values. The buttons use the exact
// values, because rounded ones might be refused again.
function explain({ cause, reason, least_max_delay_us: delay, least_max_skew_us: skew, most_rate_bps: most, own_rate_max_delay_us: unhurried }) {
  const offer = (label, values) => html("button", { "data-try": JSON.stringify(values) }, label);
  const bounds = [delay && `delay ${time(delay)}`, skew && `skew ${time(skew)}`].filter(Boolean).join(" and ");
  tell("bad", `Refused: ${headlines[cause] ?? cause}`, withNames(reason).split("; ").map((clause) => html("p", {}, clause)),
    bounds && offer(`Try ${bounds}`, { max_delay_us: delay && `${delay / 1000}ms`, max_skew_us: skew && `${skew / 1000}ms` }),
    unhurried > delay && offer(`Try delay ${time(unhurried)}, which reserves least`, { max_delay_us: `${unhurried / 1000}ms`, max_skew_us: skew && `${skew / 1000}ms` }),
    most && offer(`Try ${rate(most)}`, { rate_bps: `${most / 1000}kbit` }));
}
