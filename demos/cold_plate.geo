// An aluminium plate with a cooling channel, and a copper spreader let into its top. Lengths are in metres.
// gmsh -3 cold_plate.geo -o cold_plate.msh
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.06, 0.03, 0.025};
Cylinder(2) = {0.04, 0, 0.01, 0, 0.03, 0, 0.005};
Box(3) = {0.01, 0.005, 0.02, 0.02, 0.02, 0.005};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanFragments{Volume{3, 4}; Delete;}{}  // Fuses the two parts

e = 1e-5;
copper() = Volume In BoundingBox{0.01 - e, 0.005 - e, 0.02 - e, 0.03 + e, 0.025 + e, 0.025 + e};
rest() = Volume{:};
rest() -= copper();
Physical Volume("copper") = copper();
Physical Volume("aluminium") = rest();
Physical Surface("chip") = Surface In BoundingBox{0.01 - e, 0.005 - e, 0.025 - e, 0.03 + e, 0.025 + e, 0.025 + e};
Physical Surface("channel") = Surface In BoundingBox{0.035 - e, -e, 0.005 - e, 0.045 + e, 0.03 + e, 0.015 + e};

Mesh.MeshSizeMin = 0.004;
Mesh.MeshSizeMax = 0.02;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeFromCurvature = 8;
Mesh.ElementOrder = 3;
Mesh.HighOrderOptimize = 2;
Mesh.Binary = 1;
