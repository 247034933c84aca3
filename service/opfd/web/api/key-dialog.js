// Asks for an API key when the service wants one, and keeps it for this tab only.

const STORED = "opfd-key";
const [dialog, input, forget] = ["key-dialog", "key", "forget-key"].map((id) => document.getElementById(id));
let asking = null;

export const currentKey = () => sessionStorage.getItem(STORED);
export const isAskingForKey = () => Boolean(asking);

/** Resolves to whether a key was given. Requests that are refused together share one question. */
export function askForKey(reason) {
  asking ??= new Promise((resolve) => {
    document.getElementById("key-reason").textContent = reason;
    dialog.returnValue = "";
    dialog.showModal();
    dialog.onclose = () => {
      const given = dialog.returnValue === "use";
      if (given) sessionStorage.setItem(STORED, input.value.trim());
      [asking, input.value, forget.hidden] = [null, "", !currentKey()];
      resolve(given);
    };
  });
  return asking;
}

forget.hidden = !currentKey();
forget.addEventListener("click", () => {
  sessionStorage.removeItem(STORED);
  location.reload();
});
