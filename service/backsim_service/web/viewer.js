// One job: its progress until it ends, and then its report.
import { get, post, request } from "./api.js";
import { byId, make, turns } from "./dom.js";

const POLL_SECONDS = 0.5;
const RETRY_MS = 1500;
const nextTurn = turns();
const fitFrame = new ResizeObserver(([{ target }]) => {
  frame.height = Math.ceil(target.getBoundingClientRect().height);
});
let frame = byId("report");
let jobId = null;

export const hasEnded = (job) => !["queued", "running"].includes(job.status);
export const when = (moment) =>
  new Date(moment).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export const viewer = {
  onstatus() {},

  /** Follow a job until another is opened. With no id, show none. */
  async open(id) {
    const isLatest = nextTurn();
    jobId = id;
    byId("welcome").hidden = Boolean(id);
    byId("job").hidden = frame.hidden = true;
    tell("");
    let status;
    while (id && isLatest()) {
      try {
        const job = await get(`v1/jobs/${id}?wait=${status ? POLL_SECONDS : 0}`);
        if (!isLatest()) return;
        show(job);
        if (status !== job.status) this.onstatus();
        status = job.status;
        if (status === "succeeded") await showReport(id, isLatest);
        if (hasEnded(job)) return;
      } catch (problem) {
        if (!isLatest()) return;
        tell(problem.message + (problem.mayPass ? " Trying again…" : ""));
        if (!problem.mayPass) return void (byId("job").hidden = status !== "succeeded");
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    }
  },
};

function tell(problem) {
  byId("viewer-problem").textContent = problem;
}

function show(job) {
  byId("job").hidden = false;
  Object.assign(byId("status"), { textContent: job.status, className: `status ${job.status}` });
  byId("job-title").textContent = `${job.task} · ${job.method}`;
  byId("cancel").hidden = byId("progress").hidden = hasEnded(job);
  byId("downloads").hidden = job.status !== "succeeded";
  if (job.progress) byId("progress").value = job.progress;
  else byId("progress").removeAttribute("value");
  byId("job-note").textContent = hasEnded(job)
    ? `Job ${job.id}, kept until ${when(job.expires_at)}.`
    : job.status === "queued"
      ? "Waiting for a worker."
      : `${Math.floor(100 * job.progress)}% done. The job goes on if you close this page.`;
  tell(job.error?.message ?? "");
}

async function showReport(id, isLatest) {
  const report = await (await request(`v1/jobs/${id}/report`)).text();
  if (!isLatest()) return;
  // Loading the old frame again would add a step to the Back button.
  const old = frame;
  frame = Object.assign(old.cloneNode(), { srcdoc: report });
  frame.onload = () => {
    frame.hidden = !isLatest();
    fitFrame.disconnect();
    fitFrame.observe(frame.contentDocument.documentElement);
  };
  old.replaceWith(frame);
}

const reporting = (action) => (event) => action(event).catch((problem) => tell(problem.message));

byId("cancel").onclick = reporting(() => post(`v1/jobs/${jobId}/cancel`));

// A plain link could not carry the API key.
for (const button of byId("downloads").querySelectorAll("button")) {
  button.onclick = reporting(async () => {
    const download = `backsim-${jobId.slice(0, 8)}-${button.dataset.file}`;
    const content = await (await request(`v1/jobs/${jobId}/${button.dataset.part}`)).blob();
    const href = URL.createObjectURL(content);
    make("a", { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}
