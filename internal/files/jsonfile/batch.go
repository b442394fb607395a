package jsonfile

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// batchID is the member that names a request in the results of OpenAI's Batch API.
const batchID = "custom_id"

// batchVector returns the embedding in one such result, or nil for any other row.
func batchVector(t tree) (vector []byte, _ error) {
	id, body := t.get(batchID).raw(), t.get("response").get("body")
	data := body.get("data").raw()
	if id != nil && data == nil && bytes.HasPrefix(t.get("id").raw(), []byte(`"batch_req_`)) {
		if reason := slices.Concat(t.get("error").get("message").raw(), body.get("error").get("message").raw()); len(reason) > 0 {
			return nil, fmt.Errorf("request %.64s failed: %.200s", id, reason)
		}
	}
	var items []struct {
		Embedding jsontext.Value `json:"embedding"`
	}
	switch isResult := id != nil && json.Unmarshal(data, &items) == nil; {
	case !isResult || len(items) == 0:
		return nil, nil
	case len(items) > 1:
		return nil, fmt.Errorf("request %.64s has several embeddings, and only one id for them: send one text a request", id)
	}
	return items[0].Embedding, nil
}
