//go:build integration

package compat

// notRun lists the documented examples that cannot run here.
var notRun = []struct {
	choice
	reason string
}{
	{in("README.md", "make demo"), "takes minutes, and `make test` would run all the tests again"},
	{in("docs/configuration.md", "export CAIRN_"), "only names a cloud's servers; flags.txt has the variables"},
	{in("docs/messages.md", "CREATE TABLE", "connector.class"), "needs PostgreSQL and Debezium; the scenario for change events sends what they would"},
	{in("docs/operations.md", "docker compose"), "needs Docker"},
	{in("docs/operations.md", "kind: CronJob"), "needs Kubernetes"},
	{in("docs/security.md", "accounts {"), "is a part of a NATS server's configuration; the conversation has the subjects that it names"},
	{in("docs/python.md", "pip install ./client/python\n"), "needs a package index and `make dist`; the Python client's tests install it"},
	{in("docs/python.md", "semantic_search.py"), "needs an embedding model"},
	{in("examples/semantic_search.py"), "is the program that needs that model"},
}

// What scenarios take for granted.
const (
	dev = `cairn dev --dir data --random-ports &
		await CAIRN_NATS cat data/env
		. data/env
	`
	docs = dev + `cairn create docs --dim 3
		cairn load docs - <<-'END'
		{"id": 7, "vector": [0.1, -0.2, 0.3], "year": 2020, "title": "Seven", "doc": "other.md"}
		{"id": "intro.md", "vector": [1, 0, 0], "year": 2019, "title": "Intro", "doc": "intro.md", "text": "Welcome"}
		END
	`
	products = dev + `cairn create products --dim 2
		echo '{"id": 7, "vector": [0.1, 0.2]}' | cairn load products -
	`
)

// An example belongs to the first scenario that chooses it.
var scenarios = []scenario{
	{
		name: "README in Python", choice: in("README.md", "cairn.local("),
		prints: []string{"id='hat'", "'price': 20"},
	},
	{
		name: "README in Python, on a running stack", choice: in("README.md", "cairn.Client("),
		given:  dev + "cairn create docs --dim 2",
		python: "ids, vectors, years, query = [1, 2], [[0, 1], [1, 0]], [2019, 2021], [0, 1]\n%sassert hits.ids == ['2']",
	},
	{
		name: "README", choice: in("README.md"),
		given:  `cd "$CHECKOUT"`,
		prints: []string{"5,000", "1     hat   0.02      20\n2     boot  0.98      80\n", "Deleted 1 id from shop."},
	},
	{
		name: "create", choice: in("docs/cli.md", "cairn create"),
		given: dev,
		then:  "cairn list --json", prints: []string{`"dim":768`, `"metric":"cosine"`, `"partitions":16`, `"shards":4`},
	},
	{
		name: "load and delete", choice: in("docs/cli.md", "cairn load"),
		given: docs + `python3 -c 'import pyarrow as pa, pyarrow.parquet as pq
for n in 1, 2: pq.write_table(pa.table({"id": [n], "vector": [[n, 0.0, 1.0]], "year": [2020 + n]}), f"part-{n}.parquet")'
			echo '{"id": 3, "vector": [3, 0, 1], "year": 2023}' | gzip >rows.jsonl.gz`,
		then: "cairn get docs 1 2 3 7 intro.md --json", prints: []string{`"missing":["7","intro.md"]`},
	},
	{
		name: "search and get", choice: in("docs/cli.md", "cairn search"),
		given:  docs + `python3 -c 'import numpy; numpy.save("queries.npy", numpy.eye(3))'`,
		prints: []string{"2     intro.md", "  Seven\n", `"missing":[]`},
	},
	{
		name: "count and rows", choice: in("docs/cli.md", "cairn count"),
		given:  docs,
		prints: []string{"\n1\n", `"rows":[{"id":"intro.md","fields":{"text":"Welcome"}}]`},
	},
	{
		name: "completion", choice: in("docs/cli.md", "cairn completion"),
		// Only bash is here to read its script.
		swap: []string{"source <(cairn completion zsh)", "cairn completion zsh | grep cairn", "fish | source", "fish | grep cairn"},
		then: "complete -p cairn",
	},
	{
		name: "filters", choice: in("docs/filters.md"),
		given: dev + `cairn create shop --dim 2
			cairn load shop - <<-'END'
			{"id": "boot", "vector": [0.1, 0.2], "colour": "red", "price": 80}
			{"id": "cap", "vector": [0.1, 1.2], "colour": "blue", "price": 12}
			END`,
		prints: []string{"1     cap", "blue"},
	},
	{
		name: "brokers", choice: in("docs/kafka.md"),
		given: products, prints: []string{`topic "cairn.products"`},
	},
	{
		name: "a build under a memory limit", choice: in("docs/memory.md"),
		given: docs, swap: []string{"/var/cache/cairn", "cache"},
		then: "cairn snapshots docs --json", prints: []string{`"version":1,"rows":2`},
	},
	{
		name: "a JSON message and a tombstone", choice: in("docs/messages.md", "| kcat -P"),
		given: products,
		// The row must arrive before its tombstone is sent, or its absence would prove nothing.
		swap: []string{"echo '5:'", `await '"red"' cairn get products 5 --json; echo '5:'`},
		then: `await '"missing":["5"]' cairn get products 5 --json`,
	},
	{
		name: "change events", choice: in("docs/messages.md", "shop.public.items"),
		given: dev + `debezium() {
				kcat -P -b "$CAIRN_KAFKA" -t shop.public.items -K '|' <<-'END'
				{"sku":1}|{"op":"r","before":null,"after":{"sku":1,"price":20,"meaning":"[0.1,0.9,0.2]"},"source":{}}
				{"sku":2}|{"op":"r","before":null,"after":{"sku":2,"price":12.5,"meaning":"[0.2,0.8,0.1]"},"source":{}}
				END
				await '"count":2' cairn count items --json
			}`,
		swap:   []string{"cairn search", "debezium\ncairn search"},
		prints: []string{"12.5"},
	},
	{
		name: "an Arrow message", choice: in("docs/messages.md", "rows.arrows"),
		given: products, then: `await '"count":2' cairn count products --json; await '"red"' cairn get products 7 --json`,
	},
	{
		name: "rejects", choice: in("docs/messages.md", ".rejected"),
		given: products + `echo 'not a message' | kcat -P -b "$CAIRN_KAFKA" -t cairn.products
			await '"reason"' cairn rejects products --json`,
		prints: []string{`"reason":`},
	},
	{
		name: "three workers", choice: in("docs/operations.md", "ingest & builder & query &"),
		swap: []string{"export CAIRN_KAFKA=broker1:9092,broker2:9092 CAIRN_NATS=nats://nats:4222 CAIRN_STORE=s3://bucket/cairn\n", ""},
		then: `echo "{\"id\": 1, \"vector\": [$(seq -s , 384)]}" | cairn load docs -
			await '"count":1' cairn count docs --json
			test "$(jobs -rp | wc -l)" = 3`,
	},
	{
		name: "workers for each shard", choice: in("docs/operations.md", "query --shard"),
		given: `query() { command query "$@" & }
			builder() { command builder "$@" & }
			cairn create docs --dim 2 --shards 2`,
		then: `await '"count":0' cairn count docs --json
			test "$(jobs -rp | wc -l)" = 4`,
	},
	{
		name: "routing", choice: in("docs/protocol.md", "zlib.crc32"),
		given: dev + "cairn create products --dim 2 --partitions 7",
		python: `import zlib, cairn
products, partitions = cairn.Client("products"), 7
for id in 7, 8, "sku-12", "grün":
    %s    assert list(products.put(id, [0, 1])) == [partition]`,
	},
	{
		name: "requests", choice: in("docs/protocol.md", "nats --server"),
		given:  products + `INCARNATION=$(cairn status products --json | python3 -c 'import json; print(json.loads(input())["incarnation"])')`,
		prints: []string{`"hits":[{"id":"7"`, `"missing":["sku-12"]`, `"rows":1`, `"state":"serving"`},
	},
	{
		name: "settings in Python", choice: in("docs/python.md", "cairn.Config("),
		swap:   []string{`"broker:9093"`, `environ["CAIRN_KAFKA"]`, `"tls://nats:4222"`, `environ["CAIRN_NATS"].replace("nats:", "tls:")`},
		python: "import cairn\nfrom os import environ\n%s",
	},
	// The page's blocks assert their own results.
	{name: "the Python page, on a running stack", release: "b53052c", choice: in("docs/python.md"), given: dev},
	{name: "the Python page", choice: in("docs/python.md")},
	{
		name: "a producer without the package", choice: in("examples/bare_producer.py"),
		given: dev + "cairn create points --dim 2",
		then:  `await '"count":3' cairn count points --json`, prints: []string{"written"},
	},
	{
		name: "Go client", choice: in("client/example_test.go"),
		given:  dev + "cairn create products --dim 2",
		prints: []string{"--- PASS: Example ", "--- PASS: ExampleClient_Search_errors"},
	},
	{name: "Go index", choice: in("index/example_test.go"), prints: []string{"--- PASS: Example "}},
	{name: "Go build", choice: in("build/example_test.go"), prints: []string{"--- PASS: ExampleWrite"}},
}
