import { element, fill, get, keepFresh, number, put, row } from "./common.js";

keepFresh(async () => {
  const fleet = await get("api/fleet");
  put("headline", fleet.headline);
  fill("alarms", fleet.notices.map((notice) => element("li", notice)));
  fill("sites", fleet.sites.map((site) => row([
    site.site,
    [site.mode ?? "–", `words ${site.mode === "control" ? "" : "warn"}`],
    [site.law ?? "–", "words roomy"],
    [number(site.v_pu, 3), site.beyond ? "bad" : ""],
    [number(site.p_kw, 1), "roomy"],
    [number(site.q_kvar, 1), "roomy"],
    [site.cap_pu === null || site.cap_pu === 1 ? "–" : `${number(site.cap_pu, 0, 100)} %`, "roomy"],
    [site.state, `words ${site.ok ? "good" : "bad"}`],
  ])));
});
