// Whatever comes from a file or from the service is added as text, and never as markup.

const byId = (id) => document.getElementById(id);
const DOWNLOADS = { wcs: "Download WCS", image: "FITS copy", match_table: "Matches" };
const VERDICTS = {
  bad_input: "Cannot be used",
  busy: "The service is busy",
  error: "Something went wrong",
  index_changed: "The index has changed",
};

let chosenFile = null;
let solving = null; // the AbortController of the latest request

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const rounded = (value, figures) => value.toLocaleString("en", { maximumSignificantDigits: figures });
const sentence = (text) => (text ? text[0].toUpperCase() + text.slice(1).replace(/\.?$/, ".") : "");

function angle(arcsec) {
  if (arcsec < 60) return `${rounded(arcsec, 3)}″`;
  return arcsec < 3600 ? `${rounded(arcsec / 60, 3)}′` : `${rounded(arcsec / 3600, 3)}°`;
}

// A positive number of hours or degrees, with its minutes and seconds. It wraps at `period`.
function sexagesimal(value, marks, decimals, period) {
  const step = 10 ** decimals;
  const seconds = (Math.round(value * 3600 * step) % (period * 3600 * step)) / step;
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, (seconds % 60).toFixed(decimals)];
  return parts.map((part, at) => (part < 10 ? "0" : "") + part + marks[at]).join(" ");
}

function facts(solved) {
  const sign = solved.dec_deg < 0 ? "−" : "+";
  const dec = Math.abs(solved.dec_deg);
  const stretch = Math.sqrt(solved.pixel_aspect);
  const sides = [solved.width * stretch, solved.height / stretch].map((side) => angle(side * solved.scale_arcsec_px));
  const seconds = Object.values(solved.seconds).reduce((sum, part) => sum + part, 0);
  return {
    RA: `${sexagesimal(solved.ra_deg / 15, "hms", 2, 24)} (${solved.ra_deg.toFixed(5)}°)`,
    Dec: `${sign}${sexagesimal(dec, "°′″", 1, 360)} (${sign}${dec.toFixed(5)}°)`,
    Frame: sides.join(" × "),
    Scale: `${rounded(solved.scale_arcsec_px, 5)}″ per pixel`,
    Rotation: `${solved.rotation_deg.toFixed(2)}°, parity ${solved.parity > 0 ? "+1" : "−1"}`,
    Fit: `${solved.matches} stars, RMS ${angle(solved.rms_arcsec)}`,
    Model: solved.projection + (solved.sip_order ? ` with SIP of order ${solved.sip_order}` : ""),
    Index: `${solved.index}, ${solved.tier}`,
    Time: `${rounded(seconds, 2)} s`,
  };
}

function showPicture(address, title) {
  byId("drop-title").textContent = title;
  byId("drop").hidden = false;
  byId("overlay-link").hidden = true;
  byId("overlay").removeAttribute("src");
  if (address) byId("overlay").src = byId("overlay-link").href = address;
}

function verdict(answer) {
  if (answer.status === "solved") return answer.simulated ? "Solved against simulated stars" : "Solved";
  return VERDICTS[answer.status] ?? "Not solved";
}

// Without an answer, it shows that the solve is under way.
function showResult(answer) {
  const isSolved = answer?.status === "solved";
  const rows = Object.entries(isSolved ? facts(answer) : {});
  const links = Object.keys(DOWNLOADS).filter((kind) => answer?.[kind]).map((kind) => {
    const className = kind === "wcs" ? "button primary" : "button";
    return element("a", { href: answer[kind], download: "", className }, DOWNLOADS[kind]);
  });
  byId("result").hidden = false;
  byId("result").className = answer ? `card ${isSolved ? "solved" : "failed"}` : "card";
  byId("verdict").textContent = answer ? verdict(answer) : "Solving…";
  byId("name").textContent = chosenFile.name;
  byId("reason").textContent = answer?.status === "bad_input" ? answer.reason : sentence(answer?.reason);
  byId("advice").textContent = sentence(answer?.advice);
  byId("facts").replaceChildren(...rows.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
  byId("notices").replaceChildren(...(answer?.notices ?? []).map((text) => element("li", {}, text)));
  byId("downloads").replaceChildren(...links);
  const title = answer?.plot ? "Drawing the overlay…" : "Drop another picture here";
  showPicture(answer?.plot, answer ? title : "Solving…");
}

async function solve(file) {
  if (!file || byId("workspace").hidden) return;
  chosenFile = file;
  solving?.abort();
  const { signal } = (solving = new AbortController());
  const body = new FormData(byId("hints"));
  body.append("file", file);
  byId("another").hidden = byId("again").hidden = false;
  showResult(null);
  try {
    const response = await fetch("/solve", { method: "POST", body, signal });
    const answer = await response.json();
    showResult(answer);
    if (response.status === 401) showWorkspace(false);
  } catch {
    if (!signal.aborted) showResult({ status: "error", reason: "the service did not answer; check that it is running" });
  }
}

function indexCard(index) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell.toLocaleString("en"))));
  const rows = index.tiers.map((tier) => row("td", [tier.label, tier.stars, tier.patterns]));
  const table = element("table", {}, row("th", ["Diameters", "Stars", "Patterns"]), ...rows);
  const badge = index.simulated ? element("span", { className: "badge alert" }, "simulated stars") : "";
  const report = index.report
    ? element("a", { href: index.report, target: "_blank" }, "Open its report")
    : element("span", { className: "faint" }, "Its folder has no report.");
  return element(
    "article",
    { className: "card" },
    element("h3", {}, index.name, " ", badge),
    element("p", { className: "faint" }, index.summary),
    element("p", {}, report),
    element("details", {}, element("summary", {}, `Tiers: ${rows.length}`), table),
  );
}

function showWorkspace(isOpen) {
  byId("workspace").hidden = !isOpen;
  byId("login").hidden = isOpen;
  if (!isOpen) byId("key").focus();
}

async function loadIndices() {
  const response = await fetch("/indices");
  if (response.ok) byId("indices").replaceChildren(...(await response.json()).map(indexCard));
  showWorkspace(response.ok);
}

// The service answers with a cookie, which then admits every request of this page.
async function logIn(apikey) {
  const body = new URLSearchParams({ "request-json": JSON.stringify({ apikey }) });
  const answer = await fetch("/api/login", { method: "POST", body }).then((response) => response.json(), () => null);
  const fault = answer ? "That is not the key." : "The service did not answer.";
  byId("login-error").textContent = answer?.status === "success" ? "" : fault;
  await loadIndices();
}

function on(target, kind, act) {
  target.addEventListener(kind, (event) => {
    event.preventDefault();
    act(event);
  });
}

on(byId("login"), "submit", () => logIn(byId("key").value.trim()));
on(byId("hints"), "submit", () => solve(chosenFile));
on(byId("file"), "change", ({ target }) => {
  solve(target.files[0]);
  target.value = ""; // so that the same file can be chosen again
});
on(byId("overlay"), "load", () => {
  byId("drop").hidden = true;
  byId("overlay-link").hidden = false;
});
on(byId("overlay"), "error", () => showPicture(null, "The overlay cannot be drawn"));
on(document, "dragover", () => document.body.classList.add("dragging"));
on(document, "dragleave", () => document.body.classList.remove("dragging"));
on(document, "drop", (event) => {
  document.body.classList.remove("dragging");
  solve(event.dataTransfer.files[0]);
});

const keyInAddress = location.pathname.match(/^\/key\/([^/]+)/)?.[1];
if (keyInAddress) history.replaceState(null, "", "/");
await (keyInAddress ? logIn(keyInAddress) : loadIndices());
