// This module calls the server, and asks the user for a token when the server needs one.

import { byId, show } from "./dom.js";
import { setServerTime } from "./units.js";

// Failure is the error for an HTTP response that is not a success. Its body is the response's JSON, or an
// empty object.
export class Failure extends Error {
  constructor(status, text) {
    let body = {};
    try {
      body = JSON.parse(text) ?? {};
    } catch {
      // Some errors are plain text.
    }
    const details = (body.errors ?? []).map((error) => [error.location, error.message].filter(Boolean).join(": "));
    super([body.reason ?? body.detail ?? (text.trim() || `HTTP status ${status}`), ...details].join("; "));
    Object.assign(this, { status, body });
  }
}

export const sessionPath = (name) => `v1/sessions/${encodeURIComponent(name)}`;

export async function call(method, path, body) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    const headers = { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) };
    const response = await fetch(path, { method, headers, body: body && JSON.stringify(body), cache: "no-store" });
    setServerTime(response.headers.get("Date"));
    if (response.ok) return response.json();
    if (response.status !== 401) throw new Failure(response.status, await response.text());
    if (token === sessionStorage.getItem("token")) await askForToken(token ? "That token was not accepted." : "");
  }
}

const dialog = byId("login");
const change = byId("change-token");
let asking;

change.hidden = !sessionStorage.getItem("token");
change.addEventListener("click", () => askForToken(""));

// askForToken opens the token dialog. All calls that are waiting for a token share one dialog.
function askForToken(fault) {
  asking ??= new Promise((resolve) => {
    show(byId("login-fault"), fault);
    dialog.addEventListener("close", () => resolve((asking = undefined)), { once: true });
    dialog.showModal();
  });
  return asking;
}

dialog.addEventListener("submit", (event) => {
  event.preventDefault();
  const token = event.target.elements.token.value.trim();
  // An HTTP header can carry only printable ASCII characters.
  if (!/^[ -~]+$/.test(token)) return show(byId("login-fault"), "A token has only ASCII characters.");
  sessionStorage.setItem("token", token);
  change.hidden = false;
  event.target.reset();
  dialog.close();
});
