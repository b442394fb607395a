package jsonfile

import (
	"bytes"
	"fmt"

	"github.com/cairn-search/cairn/internal/files/table"
)

// batchID is the member that names a request in the results of OpenAI's Batch API.
const batchID = "custom_id"

// batchResult returns the row in one such result, and other rows as they are.
// Its id is called "id", unless the user has named it.
func batchResult(members []member, named bool) ([]member, error) {
	find := func(name string) []byte {
		for _, m := range members {
			if m.name == name {
				return m.raw
			}
		}
		return nil
	}
	id := find(batchID)
	if id == nil {
		return members, nil
	}
	data := find("response.body.data")
	if data == nil && bytes.HasPrefix(find("id"), []byte(`"batch_req_`)) {
		for _, name := range []string{"error.message", "response.body.error.message"} {
			if reason := find(name); reason != nil {
				return nil, fmt.Errorf("request %.64s failed: %.200s", id, reason)
			}
		}
	}
	if first(data) != '[' {
		return members, nil
	}
	var vectors [][]byte
	err := walk(data, func(_, item []byte) error {
		if item[0] != '{' {
			return nil
		}
		return walk(item, func(key, value []byte) error {
			if string(key) == `"embedding"` {
				vectors = append(vectors, value)
			}
			return nil
		})
	})
	switch {
	case err != nil || len(vectors) == 0:
		return members, err
	case len(vectors) > 1:
		return nil, fmt.Errorf("request %.64s has %d embeddings, and only one id for them: send one text a request", id, len(vectors))
	}
	idName := table.IDName
	if named {
		idName = batchID
	}
	return append(members[:0], member{idName, id}, member{table.VectorName, vectors[0]}), nil
}
