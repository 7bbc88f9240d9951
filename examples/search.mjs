// A search front end in Node.js 18 or later: node examples/search.mjs [URL of the gateway]
const gateway = process.argv[2] ?? "http://127.0.0.1:8080";

async function post(path, body) {
  const response = await fetch(gateway + path, {
    method: "POST",
    headers: { "Content-Type": "application/json", Authorization: `Bearer ${process.env.RANKER_KEY}` },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(30_000),
  });
  if (!response.ok) throw new Error((await response.json()).cause);
  return response.json();
}

const candidates = { "scarlet-runner": 0.92, "cherry-loafer": 0.91, "ruby-pump": 0.89 };
const answer = await post("/v1/rank", { query_id: "red shoes", candidates });
console.log(answer.status, ...answer.ranking);

// When the visitor clicks:
await post("/v1/feedback", { impression_id: answer.impression_id, item: answer.ranking[0] });
