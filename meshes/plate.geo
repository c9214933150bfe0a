// A cover plate: rounded corners, four bolt holes, and a port with a reinforcing collar.
// plate.msh is made with:  gmsh -2 plate.geo
SetFactory("OpenCASCADE");

size = 0.0468;
Rectangle(1) = {-1.5, -1, 0, 3, 2, 0.25};
Disk(2) = {-1.15, -0.65, 0, 0.12};
Disk(3) = {1.15, -0.65, 0, 0.12};
Disk(4) = {1.15, 0.65, 0, 0.12};
Disk(5) = {-1.15, 0.65, 0, 0.12};
Disk(6) = {0.55, 0, 0, 0.42};
Disk(7) = {0.55, 0, 0, 0.25};

BooleanDifference(8) = {Surface{1}; Delete;}{Surface{2:6};};
BooleanDifference(9) = {Surface{6}; Delete;}{Surface{7}; Delete;};
Recursive Delete {Surface{2:5};}
BooleanFragments{Surface{8, 9}; Delete;}{}

bolts() = Curve In BoundingBox{-1.3, -0.8, -1, -1, 0.8, 1};
bolts() += Curve In BoundingBox{1, -0.8, -1, 1.3, 0.8, 1};
port() = Curve In BoundingBox{0.25, -0.3, -1, 0.85, 0.3, 1};
rim() = Abs(CombinedBoundary{Surface{8, 9};});
rim() -= {bolts(), port()};

Physical Curve("rim", 1) = {rim()};
Physical Curve("bolts", 2) = {bolts()};
Physical Curve("port", 3) = {port()};
Physical Surface("sheet", 11) = {8};
Physical Surface("collar", 12) = {9};

Mesh.MeshSizeMax = size;
Mesh.MeshSizeFromCurvature = 24;
Mesh.MshFileVersion = 4.1;
