// The C++ side of the stock library.
#ifndef TESTS_ABI_SHAPE_HPP
#define TESTS_ABI_SHAPE_HPP

struct Shape {
    virtual ~Shape();
    virtual int sides() const;
    virtual int area() const = 0;
};

// Each of these overwrites x18 first.
int stock_measure_and_delete(const Shape *shape);
Shape *stock_make_triangle();
void stock_throw(int value);
int stock_catch(void (*function)());
int *stock_allocate();

#endif
