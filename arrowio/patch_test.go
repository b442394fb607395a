package arrowio

import (
	"bytes"
	"testing"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/parquet-go/parquet-go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var patching = Options{Patches: true, Dim: 2}

func parquetOf[T any](t *testing.T, rows ...T) string {
	var out bytes.Buffer
	must.OK(t, parquet.Write(&out, rows))
	return out.String()
}

const emptyCell = "no value removes its field"

func TestEveryFormatPatchesAlike(t *testing.T) {
	type fieldsOnly struct {
		ID    string   `parquet:"id"`
		Price *float64 `parquet:"price"`
		Stock int64    `parquet:"stock"`
		Old   *string  `parquet:"old"`
	}
	type withVector struct {
		ID     string    `parquet:"id"`
		Vector []float32 `parquet:"vector,optional,list"`
		Stock  int64     `parquet:"stock"`
	}
	const fields, vectors = "a[] patch old=<nil> price=1.5f stock=3; b[] patch old=<nil> price=<nil> stock=4", "a[] patch stock=3; b[1 2] patch stock=4"
	id, stock := col("id", stringType, `["a", "b"]`), col("stock", int64Type, `[3, 4]`)
	runText(t, []textCase{
		{name: "jsonl", text: `{"id": "a", "price": 1.5, "stock": 3, "old": null}` + "\n" + `{"id": "b", "price": null, "stock": 4, "old": null}`, opts: patching, rows: fields},
		{name: "csv", text: "id,price,stock,old\na,1.5,3,\nb,,4,\n", opts: patching, rows: fields, notes: []string{emptyCell}},
		{name: "arrow", text: string(arrowMessage(t, id, col("price", float32Type, `[1.5, null]`), stock, col("old", arrow.Null, `[null, null]`))), opts: patching, rows: fields},
		{name: "parquet", text: parquetOf(t, fieldsOnly{"a", new(1.5), 3, nil}, fieldsOnly{"b", nil, 4, nil}), opts: patching, rows: fields},

		{name: "jsonl with a vector", text: `{"id": "a", "stock": 3}` + "\n" + `{"id": "b", "Vector": [1, 2], "stock": 4}`, opts: patching, rows: vectors},
		{name: "csv with a vector", text: "id,embedding,stock\na,,3\nb,[1 2],4\n", opts: patching, rows: vectors},
		{name: "csv with a run", text: "id,x,y,stock\na,,,3\nb,1,2,4\nc,1,,5\n", opts: Options{Patches: true, VectorColumn: "x..y"}, rows: vectors, bad: []string{`"y" is missing`}},
		{name: "arrow with a vector", text: string(arrowMessage(t, id, col("vector", floatList, `[null, [1, 2]]`), stock)), opts: patching, rows: vectors},
		{name: "parquet with a vector", text: parquetOf(t, withVector{"a", nil, 3}, withVector{"b", []float32{1, 2}, 4}), opts: patching, rows: vectors},
	})
}

func TestPatchFiles(t *testing.T) {
	with := func(vectorColumn string) Options { return Options{Patches: true, Dim: 2, VectorColumn: vectorColumn} }
	const lookAlike, late = "id,emb\na,[1 2]\n", `{"id": "a", "n": 1}` + "\n" + `{"id": "b", "e": [1, 2]}`
	runText(t, []textCase{
		{name: "numbers are fields", text: "id,x,y,sizes\na,1,2,[3 4]\n", opts: patching, rows: "a[] patch sizes=[3 4] x=1 y=2"},
		{name: "what may be the vector", text: lookAlike, opts: patching, err: `pass --vector-column "emb", or --vector-column none`},
		{name: "a run that may be", text: "id,v0,v1\na,1,2\n", opts: patching, err: `--vector-column "v0..v1"`},
		{name: "the vector, as told", text: lookAlike, opts: with("emb"), rows: "a[1 2] patch"},
		{name: "a field, as told", text: lookAlike, opts: with("none"), rows: "a[] patch emb=[1 2]"},
		{name: "the collection's vector", text: late, opts: Options{Patches: true, Columns: Columns{Vector: "e"}}, rows: "a[] patch n=1; b[1 2] patch"},
		{name: "a second embedding", text: "id,embedding\na,[1 2]\n", opts: Options{Patches: true, Columns: Columns{Vector: "e"}}, err: "the vector or a field"},
		{name: "a late vector", text: late, opts: with("e"), rows: "a[] patch n=1; b[1 2] patch"},
		{name: "a vector that never comes", text: late, opts: with("f"), rows: "a[] patch n=1; b[] patch e=[1 2]", notes: []string{`no row has "f"`}},
		{name: "no id", text: "name,price\na,1\n", opts: patching, err: "a patch needs an id"},
		{name: "vectors alone", text: string(npy("<f4", "False", "(2,)", []float32{1, 2})), opts: patching, err: "--patch"},
		{name: "one object with a list of objects", text: `{"id": "a", "parts": [{"id": 1}]}`, opts: patching, rows: "a[] patch parts=[map[id:1]]"},
		{name: "deletes among them", text: "id,n,_deleted\na,1,\nb,x,true\n", opts: patching, rows: "a[] patch n=1; b[] deleted"},
		{name: "a title", text: "Values,\n\nsku,price\na,1.5\n", opts: Options{Patches: true, Columns: Columns{ID: "sku"}}, rows: "a[] patch price=1.5f", notes: []string{skipped}},
		{name: "the collection's id in capitals", text: "SKU,n\na,1\n", opts: Options{Patches: true, Columns: Columns{ID: "sku"}}, rows: "a[] patch n=1"},
		{name: "a spreadsheet's error", text: "id,n\na,#N/A\nb,NaN\nc,1\n", opts: patching, rows: "b[] patch n=<nil>; c[] patch n=1", bad: []string{"error #N/A"}, notes: []string{emptyCell}},
		{name: "a comma at each line's end", text: "id,n,\na,1,\n", opts: patching, rows: "a[] patch n=1"},

		{name: "marked in CSV", text: "id,vector,n,m,_patch\na,,1,,TRUE\nb,[1 2],2,,\nc,,,3,['x']\nd,,4,,\n", rows: "a[] patch m=<nil> n=1; b[1 2] n=2; c[] patch m=3 x=<nil>", bad: []string{"vector is missing"}},
		{name: "marked in JSON", text: `{"id": "a", "_patch": true, "n": null}` + "\n" + `{"id": "b", "e": [1, 2]}`, opts: Options{VectorColumn: "e"}, rows: "a[] patch n=<nil>; b[1 2]"},
	})
}

func TestACompositeKeyGivesOneIDInEveryFormat(t *testing.T) {
	type item struct {
		SKU    string    `parquet:"sku"`
		Tenant int32     `parquet:"tenant"`
		Vector []float32 `parquet:"vector,list"`
	}
	const want = `1/a%2F%25[1 2] sku="a/%" tenant=1`
	topic := Topic{Schema: plane, Columns: Columns{ID: "tenant,sku"}}
	files := map[string]string{
		"jsonl":   `{"sku": "a/%", "tenant": 1, "vector": [1, 2]}`,
		"csv":     "sku,tenant,v0,v1\na/%,1,1,2\n",
		"arrow":   string(arrowMessage(t, col("sku", stringType, `["a/%"]`), col("tenant", int64Type, `[1]`), col("vector", floatList, `[[1, 2]]`))),
		"parquet": parquetOf(t, item{"a/%", 1, []float32{1, 2}}),
	}
	for format, text := range files {
		runText(t, []textCase{
			{name: format, text: text, opts: Options{Columns: topic.Columns}, rows: want},
			{name: format + ", as told", text: text, opts: Options{IDColumn: "Tenant, sku"}, rows: want},
		})
	}
	for _, format := range []string{"jsonl", "arrow"} {
		topic.Keyed = true
		if rows, _, err := topic.Decode([]byte(`{"tenant": 1, "sku": "a/%"}`), []byte(files[format])); err != nil || show(rows) != want {
			t.Errorf("as a message, %s gave %s, %v", format, show(rows), err)
		}
	}
	runText(t, []textCase{
		{name: "parts beside the vector's columns", text: "a,b,x,y\n1,2,3,4\n", opts: Options{IDColumn: "a,b", Dim: 2}, rows: "1/2[3 4] a=1 b=2", notes: []string{`"x..y"`}},
		{name: "parts in capitals", text: "A,B,vector\n1,2,[1]\n", opts: Options{Columns: Columns{ID: "a,b"}}, rows: "1/2[1] A=1 B=2"},
		{name: "a part saved as a float", text: "a,b,vector\nx,2.0,[1]\n", opts: Options{IDColumn: "a,b"}, rows: `x/2.0[1] a="x" b=2f`, notes: []string{`"2.0" keep`}},
		{name: "an empty part", text: "a,b,vector\n1,,[1]\n", opts: Options{IDColumn: "a,b"}, bad: []string{`id column "b" is missing`}},
		{name: "an unknown part", text: "a,b,vector\n1,2,[1]\n", opts: Options{IDColumn: "a,c"}, err: `no column "c"`},
		{name: "a name with a comma", text: "\"a,b\",a,b,vector\n7,1,2,[1]\n", opts: Options{IDColumn: "a,b"}, rows: "7[1] a=1 b=2"},
	})
}

func TestAnExportKeepsCompositeIDs(t *testing.T) {
	for key, fields := range map[string]values{"tenant,sku": {"tenant": int64(1), "sku": "a"}, "tenant,id": {"tenant": int64(1), "id_": "a"}} {
		want := []index.Row{row(0, "1/a", fields, 1, 2), row(0, "moved/a", fields, 3, 4), row(0, "2/b", nil, 5, 6)}
		for _, format := range exportFormats {
			wantFile(t, export(t, format, 2, index.Rows(want)), "a."+format, Options{Columns: Columns{ID: key}}, want)
		}
	}
}
