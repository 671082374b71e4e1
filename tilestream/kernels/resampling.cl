float nearest(raster source) {
    return cell(source, (int)floor(source.x), (int)floor(source.y));
}

// Cells without a value are left out of the weights. A pixel whose own cell has none has none.
float bilinear(raster source) {
    const float left = floor(source.x - 0.5f), top = floor(source.y - 0.5f);
    const float u = source.x - 0.5f - left, v = source.y - 0.5f - top;
    const float own = nearest(source);
    float sum = 0.0f, weights = 0.0f;
#pragma unroll
    for (int corner = 0; corner < 4; corner++) {
        const float value = cell(source, (int)left + corner % 2, (int)top + corner / 2);
        const float weight = (corner % 2 ? u : 1.0f - u) * (corner / 2 ? v : 1.0f - v);
        sum += isnan(value) ? 0.0f : weight * (value - own);  // so a uniform field stays exact
        weights += isnan(value) ? 0.0f : weight;
    }
    return own + sum / weights;
}

// Each cell with a value counts by the area that it shares with the pixel.
float average(raster source) {
    const float own = nearest(source);
    float sum = 0.0f, weights = 0.0f;
    FOR_EACH_OVERLAP(source, col, row, area, {
        const float value = cell(source, col, row);
        sum += isnan(value) ? 0.0f : area * (value - own);
        weights += isnan(value) ? 0.0f : area;
    })
    return weights > 0.0f ? own + sum / weights : own;
}
