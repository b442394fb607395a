//go:build integration

package compat

import "slices"

// script is what a release is asked while it is recorded. Extend it with what a release adds;
// the releases before it are replayed from their own folders, and never from here.
func script() []step {
	return slices.Concat(
		writes(),
		reads(), // from the tail alone
		refusals(),
		snapshots(),
		reads(), // from a snapshot and a tail
		metricsOfDistance(),
		graph(),
		oneWorkerLeft(),
	)
}

func ask(subject, request string, varies ...string) step {
	return step{Ask: "cairn.v1." + subject, Request: request, Varies: varies}
}

func run(line string) step { return step{Cairn: line} }

// runOnSnapshots is run for a command that reports times and sizes, and counts the workers that answer in time.
func runOnSnapshots(line string) step {
	return step{Cairn: line, Varies: []string{"created", "seconds", "bytes", "workers"}}
}

func writes() []step {
	return []step{
		run("create shop --dim 2 --partitions 2 --shards 2"),
		{Hear: "cairn.v1.shop.catalog"},
		ask("shop.status", ``),
		ask("shop.search", `{"vector":[0,0]}`),
		{goClient: `echo '{"id":"sock","vector":[3,4]}' | cairn load shop -`},
		{Hear: "cairn.v1.shop.segment"},
		{goClient: `printf '%s\n' \
			'{"id":"hat","vector":[0.1,0.9],"colour":"red","price":20,"tags":["new","sale"],"stocked":true}' \
			'{"id":"cap","vector":[0.2,0.8],"colour":"blue","price":12.5,"tags":[],"stocked":false}' \
			'{"id":"boot","vector":[0.9,0.1],"colour":"red","price":"ask","serial":18446744073709551615}' \
			'{"id":7,"vector":[-1,2],"colour":"grün","serial":-9007199254740993}' \
			'{"id":"gone","vector":[0,0]}' | cairn load shop -
			cairn delete shop gone`},
		{pythonClient: `
import datetime, cairn, numpy as np, pyarrow as pa
with cairn.Client("shop") as shop:
    made = [datetime.datetime(2024, 5, day, 14, 30, tzinfo=datetime.UTC) for day in (1, 2, 3)]
    shop.put([1, 2, 3], [[0.5, 0.25], [1.5, 0.3], [2, 2]], {"made": made, "price": [5, 30, 31], "tags": [["sale"], ["old"], ["x"]]})
    shop.put_table(pa.table({
        "id": ["tie", "belt"],
        "vector": pa.FixedSizeListArray.from_arrays(np.array([0.5, 0.25, 4, 1], np.float16), 2),
        "colour": pa.array(["red", None]).dictionary_encode(),
    }))
    shop.delete(3)`},
		{Produce: "cairn.shop", Value: []byte("\x01 is not a message")},
		{Read: "cairn.shop.rejected", Varies: []string{"incarnation"}},
		run("rejects shop"),
	}
}

// reads have determined answers, since so small a collection is always scanned.
func reads() []step {
	steps := []step{
		ask("shop.search", `{"vector":[0.2,0.8]}`),
		ask("shop.search", `{"vector":"AAAAPwAAgD4=","k":2,"recall":0.99}`),
		ask("shop.search", `{"vector":[0,1],"k":3,"beam":20,"fields":["colour","price","made","absent"]}`),
		ask("shop.search", `{"vector":[0,1],"exact":true,"max_distance":0.5}`),
		ask("shop.search", `{"vector":[0,1],"k":1,"filter":null,"after":{"0":1},"timeout_ms":60000,"allow_partial":true}`),
		ask("shop.search", `{"vectors":[[0,1],[1,2,3],"AAAAPwAAgD4="],"k":2}`),
		ask("shop.get", `{"ids":[7,"gone","hat","cap","boot",1,"belt"]}`),
		ask("shop.get", `{"id":"hat","fields":["tags"],"after":{"0":1},"timeout_ms":60000,"allow_partial":false}`),
		ask("shop.status", `{}`),
		{goClient: `cairn search shop --vector 0.2,0.8 -k 2 --recall 0.9 --filter '{"colour":"red"}' --fields price
			cairn search shop --vector 1,1 --exact --max-distance 1 --allow-partial
			cairn get shop hat 7`},
		{pythonClient: `
import cairn
with cairn.Client("shop") as shop:
    shop.search([0.2, 0.8], 2, beam=16, filter={"price": {"$lt": 30}}, fields=["price"])
    shop.search_many([[0, 1], [1, 0]], 1, exact=True)
    shop.get([2, "none"])`},
	}
	for _, shard := range []string{"shop.shard.0.", "shop.shard.1."} {
		steps = append(steps,
			ask(shard+"search", `{"vectors":[[0,1]],"k":3,"fields":["colour"]}`),
			ask(shard+"get", `{"ids":["hat","cap",7,1,"gone"]}`),
			ask(shard+"status", ``))
	}
	for _, filter := range []string{
		`{}`, `{"colour":"red","stocked":true}`, `{"colour":{"$ne":"red"}}`, `{"colour":{"$in":["blue",null]}}`,
		`{"colour":{"$nin":["red","blue"]}}`, `{"price":{"$gte":12.5,"$lt":30}}`, `{"price":{"$gt":5,"$lte":30}}`,
		`{"serial":{"$eq":18446744073709551615}}`, `{"tags":"sale"}`, `{"tags":{"$exists":true}}`, `{"price":null}`,
		`{"made":{"$gt":"2024-05-02"}}`, `{"price":{"$not":{"$lt":20}}}`,
		`{"$or":[{"$and":[{"tags":"new"},{"tags":"sale"}]},{"$not":{"colour":{"$exists":true}}}]}`,
	} {
		steps = append(steps, ask("shop.search", `{"vector":[0,1],"filter":`+filter+`}`))
	}
	return steps
}

func refusals() []step {
	return []step{
		ask("shop.search", `{"vector":`),
		ask("shop.search", `{}`),
		ask("shop.search", `{"vector":[0,1],"no_such_key":1}`),
		ask("shop.search", `{"vector":[0,1,2]}`),
		ask("shop.search", `{"vector":[0,1],"filter":{"price":{"$no_such_operator":1}}}`),
		ask("shop.search", `{"vector":[0,1],"k":1000000000}`),
		ask("shop.search", `{"vector":[0,1],"snapshot":99}`),
		ask("shop.search", `{"vector":[0,1],"after":{"0":1000},"timeout_ms":0}`),
		ask("shop.get", `{"ids":[1.5]}`),
		run("create shop --dim 3"),
		run("create shop --dim 0"),
	}
}

func snapshots() []step {
	return []step{
		runOnSnapshots("build shop"),
		{goClient: `echo '{"id":"hat","vector":[0.3,0.7],"colour":"red","price":19,"tags":["new","sale"],"stocked":true}' | cairn load shop -
			cairn delete shop sock`},
		ask("shop.search", `{"vector":[3,4],"k":2,"snapshot":1}`),
		ask("shop.get", `{"id":"hat","snapshot":1}`),
		runOnSnapshots("build shop"),
		runOnSnapshots("rollback shop 1"),
		runOnSnapshots("snapshots shop"),
		run("search shop --vector 0,1 -k 2 --fields colour"),
		run("get shop hat gone"),
	}
}

func metricsOfDistance() (steps []step) {
	for _, metric := range []string{"cosine", "dot", "l1"} {
		steps = append(steps,
			run("create "+metric+" --dim 2 --partitions 1 --metric "+metric),
			step{goClient: `printf '%s\n' '{"id":1,"vector":[1,2]}' '{"id":2,"vector":[-3,1]}' | cairn load ` + metric + ` -`},
			ask(metric+".search", `{"vector":[0.5,0.25]}`))
	}
	return append(steps, run("drop l1 --yes"))
}

// graph has rows enough to be walked. Only an exact search of it has a determined answer.
func graph() []step {
	return []step{
		run("create grid --dim 2 --partitions 1"),
		{goClient: `i=0; while [ $i -lt 1100 ]; do echo "{\"vector\":[$((i % 33)),$((i / 33))]}"; i=$((i + 1)); done | cairn load grid -`},
		runOnSnapshots("build grid"),
		ask("grid.status", ``, "calibration"),
		ask("grid.search", `{"vector":[10.1,20.3],"k":5,"exact":true}`),
		ask("grid.search", `{"vector":[10.1,20.3],"k":5}`, "id", "distance"),
		ask("grid.search", `{"vector":[10.1,20.3],"k":5,"beam":8}`, "id", "distance"),
		ask("grid.search", `{"vectors":[`+string(slices.Repeat([]byte("[0,0],"), 63))+`[0,0]],"k":1100,"exact":true}`), // too large a reply
	}
}

// oneWorkerLeft has what needs a missing shard, or would be answered by either of two workers.
func oneWorkerLeft() []step {
	return []step{
		{Stop: "other query"},
		ask("shop.search", `{"vector":[0,1]}`),
		ask("shop.search", `{"vector":[0,1],"allow_partial":true}`),
		ask("shop.get", `{"ids":["hat","cap",7,1],"allow_partial":true}`),
		ask("shop.status", ``, "problems"),
		ask("shop.workers", ``, "id"),
		ask("nothing.workers", ``, "id"),
		{Ask: "cairn.v1.dot.search", Request: `{"vector":[0,1],"after":{"0":1000},"timeout_ms":600000}`, Resend: true},
		{Ask: "$SRV.PING.cairn-query", Varies: []string{"id", "version"}},
	}
}
