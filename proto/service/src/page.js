// A plain refresh would end on the browser's error page the first time that the program restarts.
const lost = document.getElementById("lost");
let updated = new Date();
async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(5000) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.querySelector("main").childNodes;
    // Leave the page alone while someone is selecting text to copy.
    if (getSelection().isCollapsed) {
      document.querySelector("main").replaceChildren(...fresh);
      document.title = page.title;
      updated = new Date();
    }
    lost.textContent = `Updates are paused while text is selected. These figures are from ${updated.toLocaleString()}.`;
    lost.hidden = new Date() - updated < 15000;
  } catch {
    lost.textContent = `${lost.dataset.program} is not answering. These figures are from ${updated.toLocaleString()}.`;
    lost.hidden = false;
    document.title = `(not answering) ${lost.dataset.program}`;
  }
  setTimeout(refresh, 2000);
}
setTimeout(refresh, 2000);
