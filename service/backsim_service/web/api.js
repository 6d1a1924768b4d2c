// Requests to the server, with the API key if it asks for one.
import { byId } from "./dom.js";

const KEY = "backsim-key";
let asking = null;

/** A problem document, or a failure to get any answer, which has no status. */
export class Problem extends Error {
  constructor(fields) {
    super(fields.detail);
    Object.assign(this, fields);
  }

  get mayPass() {
    return !this.status || this.status >= 502;
  }
}

export async function request(path, { headers, ...options } = {}) {
  for (;;) {
    const key = sessionStorage.getItem(KEY);
    const signed = key ? { ...headers, Authorization: `Bearer ${key}` } : headers;
    const response = await fetch(path, { ...options, headers: signed }).catch(() => {
      throw new Problem({ detail: "The server is not answering." });
    });
    if (response.ok) return response;
    const { status } = response;
    if (status === 401 && (key !== sessionStorage.getItem(KEY) || (await askForKey(key)))) continue;
    const fields = await response.json().catch(() => ({}));
    throw new Problem({ detail: `The server answered with status ${status}.`, ...fields, status });
  }
}

export const get = async (path) => (await request(path)).json();

export async function post(path, value = {}) {
  const headers = { "Content-Type": "application/json" };
  return (await request(path, { method: "POST", headers, body: JSON.stringify(value) })).json();
}

/** Requests that are refused together share one dialog. */
function askForKey(refused) {
  asking ??= new Promise((resolve) => {
    const dialog = byId("key-dialog");
    byId("key-problem").textContent = refused ? "The server does not know that key." : "";
    dialog.returnValue = "";
    dialog.onclose = () => {
      const isGiven = dialog.returnValue === "use";
      if (isGiven) sessionStorage.setItem(KEY, byId("key").value.trim());
      byId("key").value = "";
      byId("forget-key").hidden = !sessionStorage.getItem(KEY);
      asking = null;
      resolve(isGiven);
    };
    dialog.showModal();
  });
  return asking;
}

byId("forget-key").hidden = !sessionStorage.getItem(KEY);
byId("forget-key").onclick = () => {
  sessionStorage.clear();
  location.replace(location.pathname);
};
