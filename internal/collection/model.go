package collection

import (
	"context"
	"fmt"

	"github.com/cairn-search/cairn/index"
)

// Model returns the model of a part that has one, without fetching its index.
func (c *Collection) Model(ctx context.Context, part *Part) (*index.Model, error) {
	model, err := c.model(ctx, part)
	if err != nil {
		return nil, fmt.Errorf("model %s: %w", c.Catalog().modelKey(part), err)
	}
	return model, nil
}

func (c *Collection) model(ctx context.Context, part *Part) (*index.Model, error) {
	data, _, err := c.store.Get(ctx, c.Catalog().modelKey(part))
	if err != nil {
		return nil, err
	}
	model, err := index.LoadModel(data)
	if err == nil && model.ID() != part.Model {
		return nil, errWrongFile
	}
	return model, err
}
