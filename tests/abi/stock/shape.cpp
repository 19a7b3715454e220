#include "shape.hpp"

#include "stock.h"

Shape::~Shape()
{
    OVERWRITE_X18();
}

int Shape::sides() const
{
    OVERWRITE_X18();
    return 3;
}

struct Triangle : Shape {
    int area() const override
    {
        OVERWRITE_X18();
        return 6;
    }
};

int stock_measure_and_delete(const Shape *shape)
{
    OVERWRITE_X18();
    int result = 100 * shape->sides();
    OVERWRITE_X18();
    result += shape->area();
    OVERWRITE_X18();
    delete shape;
    return result;
}

Shape *stock_make_triangle()
{
    return new Triangle;
}

void stock_throw(int value)
{
    OVERWRITE_X18();
    throw value; // NOLINT(misc-throw-by-value-catch-by-reference): any type must pass.
}

int stock_catch(void (*function)())
{
    try {
        stock_call(function, 1);
    } catch (int value) {
        OVERWRITE_X18();
        return value;
    }
    return 0;
}

int *stock_allocate()
{
    OVERWRITE_X18();
    return new int(7);
}
