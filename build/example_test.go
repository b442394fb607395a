package build_test

import (
	"bytes"
	"context"
	"fmt"
	"log"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
)

func ExampleWrite() {
	ctx, schema := context.Background(), index.Schema{Dim: 2, Metric: index.L2}
	var rows index.Rows
	for i := range 2500 {
		x, y := i/50, i%50
		rows = append(rows, index.Row{ID: fmt.Sprint(x, ",", y), Vector: []float32{float32(x), float32(y)}})
	}
	var file bytes.Buffer // or an os.File, for index.Open to map
	if err := build.Write(ctx, &file, schema, rows, build.Options{}); err != nil {
		log.Fatal(err)
	}
	snapshot, err := index.Load(file.Bytes())
	if err != nil {
		log.Fatal(err)
	}
	x, err := index.New(schema, snapshot)
	if err != nil {
		log.Fatal(err)
	}
	hits, err := x.Search(ctx, []float32{7, 20.25}, index.Query{K: 2, Recall: 0.99})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(hits[0].ID, hits[1].ID)
	// Output: 7,20 7,21
}
