package arrowio

func batchLine(id, data string) string {
	return `{"id": "batch_req_1", "custom_id": "` + id + `", "response": {"status_code": 200, "body": {"data": [` + data + `]}}, "error": null}` + "\n"
}

const oneRow = `{"vector": [0.1, 0.2], "bbox": [1, 2], "size": [3, 4]}` + "\n"

const batchItem = `{"object": "embedding", "index": 0, "embedding": [0.5, -2]}`

var jsonCases = []textCase{
	{name: "one batch result", text: batchLine("a", batchItem), opts: Options{IDColumn: "custom_id"}, rows: "a[0.5 -2]"},
	{
		name: "batch results", rows: "a[0.5 -2]", bad: []string{`line 1: request "b" failed: "too long"`, `line 3: request "c" has several embeddings`},
		text: `{"id": "batch_req_2", "custom_id": "b", "response": null, "error": {"message": "too long"}}` + "\n" +
			batchLine("a", batchItem) + batchLine("c", batchItem+","+batchItem),
	},
	{name: "lines", text: `{"id": 7, "vector": [0.5, -2]}` + "\n\n" + `{"vector": [3, 4e-3], "id": "8"}`, rows: withIDs},
	{name: "lines with a comment", text: `{"id": 7, "vector": [0.5, -2]}` + "\n// next\n" + `{"id": 8, "vector": [3, 4e-3]}`, rows: withIDs},
	{name: "joined lines", text: `{"id": 7, "vector": [0.5, -2]}{"id": 8, "vector": [3, 4e-3]}` + "\n", rows: withIDs},
	{name: "array", text: "// made by hand\n[\n" + `{"ID": 7.0, "Embedding": [0.5, -2],},` + "\n" + `{"ID": 8, "Embedding": ["3", "0.004"]},` + "\n]", rows: withIDs},
	{name: "indented objects", text: "{\n \"id\": 7,\n \"vector\": [\n  0.5,\n  -2\n ]\n}\n{\n \"id\": 8,\n \"vector\": \"[3, 0.004]\"\n}\n", rows: withIDs},
	{name: "one object", text: "{\n \"id\": 7,\n \"vector\": \"AAAAPwAAAMA=\"\n}", rows: "7[0.5 -2]"},
	{name: "one object with a batch of one", text: `{"id": 7, "vector": [[0.5, -2]]}`, rows: "7[0.5 -2]"},
	{name: "lines of vectors", text: "[0.5, -2]\n[3, 0.004]\n", rows: bare},
	{name: "array of vectors", text: "[[0.5, -2],\n[3, 0.004]]", rows: bare},
	{name: "one vector", text: "[\n0.5,\n-2\n]", rows: "0[0.5 -2]"},
	{name: "no rows", text: "[]"},
	{name: "wrapped rows", text: `{"namespace": "x", "vectors": [{"id": "7", "values": [0.5, -2]}, {"id": "8", "values": [3, 0.004]}]}`, rows: withIDs},
	{name: "wrapped vectors", text: `{"vectors": [[0.5, -2], [3, 0.004]]}`, rows: bare},
	{name: "vectors by id", text: `{"7": [0.5, -2], "8": [3, 0.004]}`, rows: withIDs},
	{name: "rows by number", text: `{"0": {"id": 7, "vector": [0.5, -2]}, "1": {"id": 8, "vector": [3, 0.004]}}`, rows: withIDs},
	{name: "rows by name", text: `{"a": {"vector": [1]}, "b": {"vector": [2]}}`, rows: "a[1]; b[2]", notes: []string{"ids come from"}},
	{name: "columns as objects", text: `{"id": {"0": 7, "1": 8}, "vector": {"0": [0.5, -2], "1": [3, 0.004]}}`, rows: withIDs},
	{name: "columns as lists", text: `{"id": [7, 8], "embeddings": [[0.5, -2], [3, 0.004]], "model": "m"}`, rows: withIDs, notes: []string{`"model" is left out`}},
	{name: "split", text: `{"columns": ["id", "vector"], "index": [0, 1], "data": [[7, [0.5, -2]], [8, [3, 0.004]]]}`, err: `orient="records"`},
	{name: "one line of lists", file: "a.jsonl", text: oneRow, rows: "0[0.1 0.2] bbox=[1 2] size=[3 4]"},
	{name: "one object of lists", text: oneRow, rows: "0[0.1 0.2] bbox=[1 2] size=[3 4]", notes: []string{"is read as a row"}},
	{name: "one line is no table", file: "a.jsonl", text: `{"points": [{"vector": [1]}]}`, bad: []string{"--format json"}},
	{name: "an array called lines", file: "a.jsonl", text: "[\n {\n  \"vector\": [0.5, -2]\n },\n [3, 0.004]\n]", rows: bare},
	{name: "a rewritten delete", text: `{"id": 1, "vector": [1], "__deleted": "true"}` + "\n" + `{"id": 2, "vector": [2], "__deleted": "false"}`, rows: `1[] deleted; 2[2] __deleted="false"`},
	{name: "change events", text: event("d", `{"id": 1}`, "null") + "\n" + wrapped(event("c", "null", `{"id": 2, "e": [2]}`)), opts: Options{VectorColumn: "e"}, rows: "1[] deleted; 2[2]"},
	{name: "a late id", text: `{"vector": [1]}` + "\n" + `{"id": 5, "vector": [2]}`, rows: "0[1]", bad: []string{"--id-column id"}},
	{name: "a late vector", text: `{"box": [1]}` + "\n" + `{"box": [2], "vector": [3]}`, rows: "0[1]", bad: []string{"--vector-column"}},
	{name: "a null vector first", text: `{"box": [1], "embedding": null}` + "\n" + `{"box": [2], "embedding": [3]}`, rows: "0[] no vector box=[1]; 1[3] box=[2]"},
	{name: "an absent vector", text: `{"id": 1, "vector": [1]}` + "\n" + `{"id": 2}` + "\n" + `{"id": 3, "vector": ""}`, rows: "1[1]", bad: []string{"vector is missing", "not a list"}},
	{name: "no vector beside a list of objects", text: `{"id": 1, "vector": null, "parts": [{"a": 1}]}`, rows: "1[] no vector parts=[map[a:1]]"},
	{name: "brackets in strings", text: `{"[1": "[1, 2", "vector": [1], "l": [1, "]"], "s": "NaN,]//"}`, rows: `0[1] [1="[1, 2" l=[1 ]] s="NaN,]//"`, notes: []string{"no id column"}},
	{name: "numbered keys", text: `[{"0": 0.5, "1": -2}, {"1": 0.004, "0": 3}]`, bad: []string{"in JSON a vector must be one", `"0" is not a list`}},
	{name: "a word in the first vector", text: `{"box": [1], "vector": ["n/a", 2]}` + "\n" + `{"box": [2], "vector": [3, 4]}`, rows: "1[3 4] box=[2]", bad: []string{"vector element 0"}},
	{name: "deletes", text: `[{"id": 1, "_deleted": true}, {"id": 2, "vector": [1], "_deleted": false}]`, rows: "1[] deleted; 2[1]"},
	{
		name: "ids stay as written", rows: "123456789012345678901234[1]; 007[2]; 5f1[3]",
		text: `[{"_id": 123456789012345678901234, "vector": [1]}, {"_id": "007", "vector": [2]}, {"_id": {"$oid": "5f1"}, "vector": [3]}]`,
	},
	{
		name: "field types",
		text: `{"id": 1, "vector": [1], "i": 9007199254740993, "f": 2.0, "nan": NaN, "no": null, "s": "\u00e9\ud83d\ude00}", "l": ["a"], ` +
			`"t": {"$date": "2024-01-02T03:04:05+01:00"}, "meta": {"a": {"b": true}}, "sizes": [1, 2], "links": [{}]}`,
		rows: `1[1] f=2f i=9007199254740993 l=["a"] links=[map[]] meta.a.b=true s="é😀}" sizes=[1 2] t=2024-01-02T02:04:05Z`,
	},
	{
		name: "bad lines",
		text: `{"id": 1, "vector": [1,` + "\n" + `{"id": 2, "vector": [2]}` + "\nhello\n" + `{"vector": [3]}` + "\n" + `{"id": 4, "vector": [null]}` + "\n" +
			`{"id": 1.5, "vector": [5]}` + "\n" + `{'id': 6}` + "\n" + `{"id": 7, "id": 8, "vector": [7]}` + "\n" + `{"id": 9, "vector": [9], "x": tru}` + "\n" +
			`{"id": 10, "vector": [10]}`,
		rows: "2[2]; 10[10]",
		bad: []string{
			"line 1: invalid JSON", `in "hello"`, "line 4: id is missing", `line 5: vector element 0 is "null"`, "line 6: id 1.5 is not a whole number",
			"line 7: invalid JSON", `line 8: "id" has two values`, "line 9: invalid JSON",
		},
	},
	{name: "bad item", text: `[{"vector": [1]}, 5, {"vector": [2]}]`, rows: "0[1]; 2[2]", bad: []string{"line 1, row 2"}},
	{name: "cut-off array", text: "[[1],\n[2],\n[3", rows: "0[1]; 1[2]", err: "line 3: invalid JSON"},
	{name: "cut-off between items", text: "[[1],\n[2]", rows: "0[1]; 1[2]", err: "cut off"},
	{name: "columns of two lengths", text: `{"id": [1], "vector": [[1], [2]]}`, err: `"id" has 1 items, but "vector" has 2`},
	{name: "objects of numbers", text: `{"0": {"0": 1, "1": 2}, "1": {"0": 3, "1": 4}}`, bad: []string{"is not a list", "is not a list"}, notes: []string{"ids come from"}},
	{name: "no vector", text: `{"id": 1, "text": "a"}`, bad: []string{`among "id", "text"`}},
}
