// Asks the daemon's admin routes.

/** Two daemons may be behind one proxy, under different prefixes. Neither gets the other's token. */
const TOKEN_KEY = `token ${location.pathname}`;

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: value => sessionStorage.setItem(TOKEN_KEY, value),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

/** No answer came from the daemon, so it may or may not have acted. */
export class Lost extends Error {}

/** Returns the route's answer. A wrong token also fires the window's event `refused`. */
export async function ask(route, parameters = {}, timeout = 60_000) {
  const sent = token.get();
  let response, text;
  try {
    response = await fetch(`admin/${route}`, {
      method: "POST", headers: {Authorization: `Bearer ${sent}`}, body: JSON.stringify(parameters),
      redirect: "error", signal: AbortSignal.timeout(timeout),
    });
    text = await response.text();
  } catch {
    throw new Lost("the scheduler does not answer");
  }
  // The daemon answers in JSON, and refuses in plain text. Anything else is a proxy's error or login page.
  const isOurs = response.headers.get("Content-Type")?.startsWith(response.ok ? "application/json" : "text/plain");
  if (!isOurs || [502, 504].includes(response.status)) throw new Lost("a proxy answers in place of the scheduler");
  if (response.status === 401 && sent && sent === token.get()) dispatchEvent(new Event("refused"));
  if (!response.ok) throw new Error(text.trim().slice(0, 500));
  return JSON.parse(text);
}
