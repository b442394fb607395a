//go:build integration

package compat

import (
	"slices"
	"strings"
)

// script is what a release is asked while it is recorded. Extend it with what a release adds;
// the releases before it are replayed from their own folders, and never from here.
func script() []step {
	return slices.Concat(
		writes(),
		reads("tail"),
		refusals(),
		snapshots(),
		reads("snapshot and tail"),
		metricsOfDistance(),
		jsonMessages(),
		changeEvents(),
		adminAndIncarnations(),
		graph(),
		oneWorkerLeft(),
	)
}

func ask(subject, request string, varies ...string) step {
	return step{Ask: "cairn.v1." + subject, Request: request, Varies: varies}
}

func (s step) with(header, value string) step {
	s.With = map[string]string{header: value}
	return s
}

func (s step) keep(placeholder, key string) step {
	s.Keep = map[string]string{placeholder: key}
	return s
}

func admin(verb, request string) step { return step{Ask: "cairn.admin.v1." + verb, Request: request} }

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
func reads(from string) []step {
	return slices.Concat(searches(), likesGroupsAndPages(), listings(from))
}

func searches() []step {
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
	for _, filter := range []string{
		`{}`, `{"colour":"red","stocked":true}`, `{"colour":{"$ne":"red"}}`, `{"colour":{"$in":["blue",null]}}`,
		`{"colour":{"$nin":["red","blue"]}}`, `{"price":{"$gte":12.5,"$lt":30}}`, `{"price":{"$gt":5,"$lte":30}}`,
		`{"serial":{"$eq":18446744073709551615}}`, `{"tags":"sale"}`, `{"tags":{"$exists":true}}`, `{"price":null}`,
		`{"made":{"$gt":"2024-05-02"}}`, `{"price":{"$not":{"$lt":20}}}`,
		`{"id":{"$nin":[7,"hat"]}}`, `{"id":{"$lt":7}}`,
		`{"$or":[{"$and":[{"tags":"new"},{"tags":"sale"}]},{"$not":{"colour":{"$exists":true}}}]}`,
	} {
		steps = append(steps, ask("shop.search", `{"vector":[0,1],"filter":`+filter+`}`))
	}
	return steps
}

func likesGroupsAndPages() []step {
	return []step{
		ask("shop.search", `{"vector":[0,1],"k":4,"return_vectors":true,"fields":["*"]}`),
		ask("shop.search", `{"like":["hat"],"k":3}`),
		ask("shop.search", `{"like":["boot",7,"cap"],"k":4,"return_vectors":true}`),
		ask("shop.search", `{"like":[1],"filter":{"colour":"red"},"fields":["price"],"max_distance":0.4}`),
		ask("shop.search", `{"like":["hat","hat","boot"],"exact":true}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"colour"}`),
		ask("shop.search", `{"vector":[0,1],"k":2,"group_by":"colour","group_size":2,"fields":["price"],"return_vectors":true}`),
		ask("shop.search", `{"vector":[0,1],"k":1,"group_by":"colour","group_size":5,"filter":{"id":{"$ne":"cap"}},"max_distance":1}`),
		ask("shop.search", `{"vectors":[[0,1],[1],[4,1]],"k":2,"group_by":"colour","group_size":2}`),
		ask("shop.search", `{"like":["cap",2],"k":2,"group_by":"colour","group_size":3}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"price","group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"serial","group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"made","group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"stocked","group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"tags","group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"k":3,"page_after":{"distance":0.8125,"id":"1"}}`), // between two that tie
		ask("shop.search", `{"vector":[0,1],"page_after":{"distance":1000,"id":"1"}}`),
		ask("shop.search", `{"like":[1],"k":2,"page_after":{"distance":0,"id":"tie"},"filter":{"price":{"$exists":true}}}`),
		run("search shop --like hat,7 -k 2 --return-vectors"),
		run("search shop --vector 0,1 -k 2 --group-by colour --group-size 2"),
		run("search shop --vector 0,1 -k 2 --page-after 0.8125,1"),
		{pythonClient: `
import cairn
with cairn.Client("shop") as shop:
    hits = shop.search(like=["hat", 7], k=2, return_vectors=True)
    shop.search([0, 1], 2, group_by="colour", group_size=2)
    shop.search([0, 1], 2, page_after=hits[0])
    shop.count({"colour": "red"})
    list(shop.rows({"price": {"$lt": 30}}, fields=["price"], return_vectors=True))`},
	}
}

// listings names its cursors after from, since a placeholder is filled only once.
func listings(from string) []step {
	second, third := "<second page of "+from+">", "<third page of "+from+">"
	return []step{
		ask("shop.count", ``),
		ask("shop.count", `{}`),
		ask("shop.count", `{"filter":{"colour":"red"},"after":{"0":1},"timeout_ms":60000}`),
		ask("shop.count", `{"filter":{"absent":1}}`),
		ask("shop.rows", `{}`),
		ask("shop.rows", `{"filter":{"absent":1}}`),
		ask("shop.rows", `{"filter":{"id":{"$lt":10}},"fields":["price"],"return_vectors":true,"after":{"0":1},"timeout_ms":60000}`),
		ask("shop.rows", `{"limit":4,"fields":[]}`).keep(second, "cursor"),
		ask("shop.rows", `{"limit":3,"cursor":"`+second+`"}`).keep(third, "cursor"),
		ask("shop.rows", `{"limit":3,"cursor":"`+third+`"}`),
		run(`count shop --filter {"colour":"red"}`),
		run(`rows shop --filter {"colour":"red"} --fields price --return-vectors`),
		run("rows shop --limit 2 --cursor " + second),
	}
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
		ask("shop.search", ``),
		ask("shop.search", `{"vector":[0,1],"k":1,"k":2}`),
		ask("shop.search", `{"vector":[0,1],"vectors":[[0,1]]}`),
		ask("shop.search", `{"vector":[0,1],"like":["hat"]}`),
		ask("shop.search", `{"vectors":[]}`),
		ask("shop.search", `{"vectors":[`+strings.Repeat("[0,0],", 1024)+`[0,0]]}`),
		ask("shop.search", `{"vector":"not base64"}`),
		ask("shop.search", `{"vector":[0,1],"k":-1}`),
		ask("shop.search", `{"vector":[0,1],"recall":1.5}`),
		ask("shop.search", `{"vector":[0,1],"beam":1000001}`),
		ask("shop.search", `{"vector":[0,1],"timeout_ms":-1}`),
		ask("shop.search", `{"vector":[0,1],"after":{"x":1}}`),
		ask("shop.search", `{"vector":[0,1],"after":{"1":1000},"timeout_ms":50}`),
		ask("shop.search", `{"vector":[0,1],"filter":`+strings.Repeat(`{"$not":`, 17)+`{}`+strings.Repeat(`}`, 18)),
		ask("shop.search", `{"like":[]}`),
		ask("shop.search", `{"like":["hat","gone"]}`),
		ask("shop.search", `{"like":["hat"],"after":{"0":1000},"timeout_ms":0}`),
		ask("shop.search", `{"vector":[0,1],"group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"k":5001,"group_by":"colour","group_size":2}`),
		ask("shop.search", `{"vector":[0,1,2],"group_by":"colour","group_size":2}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"colour","page_after":{"distance":0,"id":"1"}}`),
		ask("shop.search", `{"vectors":[[0,1],[1,0]],"page_after":{"distance":0,"id":"1"}}`),
		ask("shop.search", `{"vector":[0,1],"page_after":{"distance":0}}`),
		ask("shop.get", `{}`),
		ask("shop.get", `{"id":1,"ids":[2]}`),
		ask("shop.get", `{"id":1,"k":1}`),
		ask("shop.get", `{"ids":[`+strings.Repeat("1,", 1024)+`1]}`),
		ask("shop.get", `{"id":"`+strings.Repeat("x", 513)+`"}`),
		ask("shop.get", `{"id":1,"snapshot":99}`),
		ask("shop.get", `{"ids":[1,7],"after":{"0":1000},"timeout_ms":0}`),
		ask("shop.count", `{"filter":{"price":[1]}}`),
		ask("shop.count", `{"limit":1}`),
		ask("shop.count", `{"allow_partial":true}`),
		ask("shop.count", `{"snapshot":99}`),
		ask("shop.count", `{"after":{"0":1000},"timeout_ms":0}`),
		ask("shop.rows", `{"limit":10001}`),
		ask("shop.rows", `{"limit":-1}`),
		ask("shop.rows", `{"cursor":"not a cursor"}`),
		ask("shop.rows", `{"snapshot":99}`),
		ask("shop.status", `{"k":1}`),
		ask("shop.status", `{"after":{"0":1000},"timeout_ms":0}`),
		run("create shop --dim 2 --if-not-exists"),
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
		ask("shop.search", `{"like":["sock","hat"],"k":2,"group_by":"colour","group_size":2,"snapshot":1}`),
		ask("shop.count", `{"filter":{"price":20},"snapshot":1}`),
		ask("shop.rows", `{"filter":{"id":{"$gte":"hat"}},"snapshot":1}`),
		runOnSnapshots("build shop"),
		runOnSnapshots("rollback shop 1"),
		runOnSnapshots("snapshots shop"),
		run("search shop --vector 0,1 -k 2 --fields colour"),
		run("get shop hat gone"),
		{Cairn: "status shop", Varies: []string{"workers", "snapshot_bytes", "snapshot_created", "calibration"}},
		{Cairn: "verify shop", Varies: []string{"parts", "segments"}},
		run("repair shop --dry-run"),
	}
}

func metricsOfDistance() (steps []step) {
	for _, metric := range []string{"cosine", "dot", "l1"} {
		steps = append(steps,
			run("create "+metric+" --dim 2 --partitions 1 --metric "+metric),
			step{goClient: `printf '%s\n' '{"id":1,"vector":[1,2]}' '{"id":2,"vector":[-3,1]}' '{"id":3,"vector":[2,1]}' | cairn load ` + metric + ` -`},
			ask(metric+".search", `{"vector":[0.5,0.25]}`),
			ask(metric+".search", `{"vector":[0,0]}`),
			ask(metric+".search", `{"like":[1,3]}`))
	}
	return append(steps, run("drop l1 --yes"))
}

// produce takes an empty key or value for null.
func produce(topic, key, value string) step {
	return step{Produce: topic, Key: append([]byte(nil), key...), Value: append([]byte(nil), value...)}
}

func jsonMessages() []step {
	const feed = "cairn.feed"
	return []step{
		run("create feed --dim 2 --partitions 1 --shards 2"),
		produce(feed, "", `{"id":1,"vector":[0.5,1],"meta":{"lang":"en"},"parts":[{"n":1},{"n":2}],"seen":"2024-05-01 14:30+02","none":null}`),
		produce(feed, "", `[{"id":2,"embedding":[1,1]},{"id":"007","vector":"[2,1]"},{"id":4,"vector":"AAAAPwAAgD4="}]`),
		produce(feed, "", "{\"id\":5,\"vector\":[3,1]}\n{broken\n{\"id\":6,\"vector\":[1]}\n{\"id\":7,\"vector\":[4,1]}\n"),
		produce(feed, "by key", `{"vector":[5,1]}`),
		produce(feed, `{"schema":{},"payload":{"id":9}}`, `{"schema":{"type":"struct"},"payload":{"vector":[6,1],"wrapped":true}}`),
		produce(feed, "", "\x00\x00\x00\x00\x01"+`{"id":10,"vector":[7,1]}`), // after a schema registry's five bytes
		produce(feed, "", `{"id":2,"_deleted":true}`),
		produce(feed, "5", ""),
		produce(feed, "", ""),
		produce(feed, "", `{"id":7,"vector":null}`),
		ask("feed.rows", `{"return_vectors":true}`),
		ask("feed.get", `{"id":1,"fields":["meta","parts.n"]}`),
		ask("feed.count", `{"filter":{"meta.lang":"en","parts.n":2,"seen":{"$lt":"2024-05-01T12:31:00Z"}}}`),
		run("rejects feed"),
		{goClient: `cairn delete feed --filter '{"id":{"$gte":9}}'`},
		ask("feed.rows", `{"fields":[]}`),
	}
}

func changeEvents() []step {
	const items = "shop.public.items"
	event := func(sku, op, before, after string) step {
		return produce(items, `{"sku":`+sku+`}`, `{"before":`+before+`,"after":`+after+`,"source":{"table":"items"},"op":"`+op+`","ts_ms":1}`)
	}
	return []step{
		run("create items --dim 2 --partitions 1 --topic " + items + " --id-column sku --vector-column meaning --keyed"),
		event("1", "r", "null", `{"sku":1,"meaning":"[1,0]","price":20,"id":"beside"}`),
		event("2", "c", "null", `{"sku":2,"meaning":[0,1],"price":12}`),
		event("3", "c", "null", `{"sku":3,"meaning":[1,1]}`),
		event("2", "u", `{"sku":2}`, `{"sku":2,"meaning":[0,2],"changed":"2024-05-01T14:30:00.000000Z"}`),
		event("3", "d", `{"sku":3}`, "null"),
		produce(items, `{"sku":3}`, ""),
		event("1", "u", "null", `{"sku":1,"meaning":"__debezium_unavailable_value"}`),
		event("1", "t", "null", "null"),
		produce(items, "4", `{"sku":4,"meaning":[2,2],"__deleted":"false"}`),
		produce(items, "5", `{"sku":5,"meaning":[3,3]}`),
		produce(items, "5", `{"sku":5,"__deleted":"true"}`),
		produce(items, "", `{"sku":6,"meaning":[1,2]}`),
		produce(items, "8", `{"sku":7,"meaning":[1,2]}`),
		{goClient: `printf '%s\n' '{"id":10,"vector":[4,4]}' '{"id":11,"vector":[5,5]}' | cairn load items -
			cairn delete items 10`},
		ask("items.rows", `{"return_vectors":true}`),
		run("rejects items"),
	}
}

func adminAndIncarnations() []step {
	const header, create = "Cairn-Incarnation", `{"name":"notes","dim":2,"metric":"cosine","partitions":1,"shards":2}`
	steps := []step{
		admin("create", create),
		admin("create", create),
		admin("create", `{"name":"notes","dim":2,"metric":"cosine","if_not_exists":true}`),
		admin("create", `{"name":"no name","dim":2}`),
		admin("create", `{"name":"other","dim":2,"no_such_key":1}`),
		admin("drop", `{"name":"nothing"}`),
		admin("list", ``),
		run("list"),
		produce("cairn.notes", "", `[{"id":1,"vector":[1,0]},{"id":7,"vector":[0,1]}]`),
		ask("notes.status", ``).keep("<first>", "incarnation"),
		ask("notes.rows", `{"limit":1}`).keep("<page of the first>", "cursor"),
		ask("notes.get", `{"ids":[1,7]}`).with(header, "<first>"),
		admin("drop", `{"name":"notes"}`),
		admin("create", create),
		ask("notes.status", ``).keep("<second>", "incarnation"),
		ask("notes.rows", `{"cursor":"<page of the first>"}`),
		ask("notes.count", `{}`).with(header, "<first>?"),
		ask("notes.count", `{}`).with(header, "<first>,<second>"),
		ask("notes.count", `{}`).with(header, "<second>,<first>?"),
	}
	for _, incarnation := range []string{"<first>", "<second>"} {
		steps = append(steps,
			ask("notes.search", `{"vector":[0,1]}`).with(header, incarnation),
			ask("notes.search", `{"like":[1]}`).with(header, incarnation),
			ask("notes.get", `{"ids":[1,7]}`).with(header, incarnation),
			ask("notes.count", `{}`).with(header, incarnation),
			ask("notes.rows", `{}`).with(header, incarnation),
			ask("notes.status", ``).with(header, incarnation))
	}
	return append(steps, admin("drop", `{"name":"notes","keep_topic":true}`))
}

// graph has rows enough to be walked. Only an exact search of it has a determined answer.
func graph() []step {
	// Each shard's share of the reply is too large for a message, too.
	large := `{"vectors":[` + strings.Repeat("[0,0],", 47) + `[1,0]],"k":2200,"exact":true}`
	return []step{
		run("create grid --dim 2 --partitions 1 --shards 2"),
		{goClient: `i=0; while [ $i -lt 2200 ]; do echo "{\"vector\":[$((i % 33)),$((i / 33))],\"band\":$((i / 99))}"; i=$((i + 1)); done | cairn load grid -`},
		runOnSnapshots("build grid"),
		ask("grid.status", ``, "calibration"),
		ask("grid.search", `{"vector":[10.1,20.3],"k":5,"exact":true}`),
		ask("grid.search", `{"vector":[10.1,20.3],"k":5}`, "id", "distance"),
		ask("grid.search", `{"vector":[10.1,20.3],"k":5,"beam":8}`, "id", "distance"),
		ask("grid.search", `{"vector":[10.1,20.3],"k":3,"group_by":"band","group_size":3,"exact":true}`),
		ask("grid.search", `{"like":[670,671,703],"k":3,"exact":true}`),
		ask("grid.count", `{"filter":{"band":{"$gte":3,"$lt":7}}}`),
		ask("grid.rows", `{"filter":{"band":{"$gte":10}},"fields":[]}`), // a page of the default length
		ask("grid.search", large),
		ask("grid.search", large).with("Cairn-Parts", "1"),
		ask("grid.search", `{"vector":[0,0],"k":1,"exact":true}`).with("Cairn-Parts", "1"),
	}
}

// oneWorkerLeft has what needs a missing shard, or would be answered by either of two workers.
func oneWorkerLeft() []step {
	return []step{
		{Stop: "other query"},
		ask("shop.search", `{"vector":[0,1]}`),
		ask("shop.search", `{"vector":[0,1],"allow_partial":true}`),
		ask("shop.get", `{"ids":["hat","cap",7,1],"allow_partial":true}`),
		ask("shop.get", `{"ids":["hat",1]}`),
		ask("shop.get", `{"id":1}`), // which needs only the shard that is left
		ask("shop.search", `{"like":[1]}`),
		ask("shop.search", `{"like":[1],"allow_partial":true}`),
		ask("shop.search", `{"like":["hat"],"allow_partial":true}`),
		ask("shop.search", `{"vector":[0,1],"group_by":"colour","group_size":2,"allow_partial":true}`),
		ask("shop.search", `{"vectors":[[0,1],[1]],"k":1,"allow_partial":true}`),
		ask("shop.count", `{}`),
		ask("shop.rows", `{}`),
		ask("shop.status", ``, "problems"),
		ask("shop.workers", ``, "id"),
		ask("nothing.workers", ``, "id"),
		{Ask: "cairn.v1.dot.search", Request: `{"vector":[0,1],"after":{"0":1000},"timeout_ms":600000}`, Resend: true},
		step{Ask: "cairn.v1.dot.count", Request: `{"after":{"0":1000},"timeout_ms":600000}`, Resend: true}.with("Cairn-Request", "token"),
		ask("dot.get", `{"id":1,"after":{"0":1000},"timeout_ms":600000}`).with("Cairn-Heartbeat", "1"),
		{Ask: "$SRV.PING.cairn-query", Varies: []string{"id", "version"}},
	}
}
